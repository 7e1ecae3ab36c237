"""What is made of the search's outcome: GPyTorch models, their average, error bars and the report."""
