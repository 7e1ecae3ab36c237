"""From one column of data to a fitted model: the choice of kernel, and the report."""
