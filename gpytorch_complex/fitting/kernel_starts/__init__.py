"""Where `gc.fit` starts each of our kernels, and what a large step is in its hyperparameters."""

from . import algebra, complex_inputs, convolution, lines, modulated, rational, tasks, waves  # noqa: F401
