"""The estimator's automatic search: from columns of data to fitted GPyTorch models and a report.

A *candidate* is a kernel with a model of the noise, fitted to the data. Its *score* is an approximate log posterior
probability. The search starts from *seeds*, changes candidates by *moves*, and keeps what raises the score.

| to learn | read |
| --- | --- |
| how one candidate is fitted and scored | `evidence/` |
| which kernels there are, with their seeds and moves | `families/` |
| how the seeds and moves are scheduled | `loop.py`, then `stages.py` and `grids.py` |
| how the winner is decided | `choice.py` |
| what is made of the winner | `results/` |

The estimator enters at `columns.fit_columns`, which goes on to `automatic.py`, or to `given.py` for the user's kernel.
`ensemble.py`, `report.py` and `resonances.py` only serve old pickles.
"""
