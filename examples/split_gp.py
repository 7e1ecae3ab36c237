"""The usual alternative to a complex GP: scikit-learn's real GP on the real and imaginary parts."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.preprocessing import StandardScaler


class SplitGP:
    """One real GP for both parts, on standardised x.

    Its kernel is RBF or Matérn-5/2, each started from three lengthscales, whichever has the highest evidence.
    """

    def fit(self, x: np.ndarray, y: np.ndarray) -> "SplitGP":
        self.scaler = StandardScaler()
        inputs = self.scaler.fit_transform(x.reshape(len(x), -1))
        parts = np.c_[y.real, y.imag]
        shapes = [shape for length in (0.03, 0.3, 3.0) for shape in (RBF(length), Matern(length, nu=2.5))]
        kernels = [ConstantKernel() * shape + WhiteKernel(1e-2, (1e-10, 10)) for shape in shapes]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fits = [GaussianProcessRegressor(kernel, normalize_y=True).fit(inputs, parts) for kernel in kernels]
        self.gp = max(fits, key=lambda fit: fit.log_marginal_likelihood_value_)
        return self

    def predict(self, x: np.ndarray, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        mean, std = self.gp.predict(self.scaler.transform(x.reshape(len(x), -1)), return_std=True)
        mean = mean[:, 0] + 1j * mean[:, 1]
        return (mean, np.hypot(*std.T)) if return_std else mean
