"""Tools that both `gc.fit` and the estimator's search use: scans for starting values, subsets, and numerical limits."""
