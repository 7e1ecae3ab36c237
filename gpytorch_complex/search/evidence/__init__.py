"""How one candidate is fitted and scored, in plain tensors and with derivatives in closed form.

A `model.Model` holds a candidate's structure and hyperparameters. An `evaluator.Evaluator` factorises its covariance,
`derivatives` turns that into a gradient and an information matrix, and `newton.optimise` takes Newton steps on them.

In the shapes of tensors, c counts the columns of y, n the points, d the columns of x, r the summands of a component,
and p the hyperparameters of one column.
"""
