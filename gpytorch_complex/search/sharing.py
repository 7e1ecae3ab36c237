from .parallel import for_each
from .regression import fit_regression


def fit_columns(tasks, x, rows, share, n_jobs):
    return dict(zip(tasks, for_each(fit_regression, list(tasks.values()), n_jobs, "columns")))
