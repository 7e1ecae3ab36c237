"""The equations, written in NumPy with nothing from the package."""

import numpy as np


def gaussian(x1, x2, lengthscale, shift=0):
    d = (x1[:, None] - x2[None] - shift) / lengthscale
    return np.exp(-(np.abs(d) ** 2).sum(-1) / 2)


def convolution(x1, x2, lengthscale, delay, a, b):
    odd = gaussian(x1, x2, lengthscale, delay) - gaussian(x1, x2, lengthscale, -delay)
    return (a**2 + b**2) * gaussian(x1, x2, lengthscale) + 1j * a * b * odd


def embed(k, p=0):
    matrix = np.zeros((2 * k.shape[0], 2 * k.shape[1]))
    matrix[::2, ::2] = (k + p).real
    matrix[::2, 1::2] = (p - k).imag
    matrix[1::2, ::2] = (k + p).imag
    matrix[1::2, 1::2] = (k - p).real
    return matrix / 2


def augment(k, p):
    return np.block([[k, p], [p.conj(), k.conj()]])


def proper_log_likelihood(c, y):
    return -(y.conj() @ np.linalg.solve(c, y)).real - np.linalg.slogdet(c)[1] - len(y) * np.log(np.pi)


def proper_posterior(c, cross, prior, y):
    return cross @ np.linalg.solve(c, y), prior - cross @ np.linalg.solve(c, cross.conj().T)


def log_likelihood(c, p, y):
    """From the augmented covariance of [y, conj y]."""
    return proper_log_likelihood(augment(c, p), np.r_[y, y.conj()]) / 2


def posterior(k, p, noise, pseudo_noise, y):
    """Mean, K and P of the later points of a joint prior, given noisy y at the first ones."""
    n = len(y)
    m = len(k) - len(y)
    c = augment(k[:n, :n] + np.diag(noise * np.ones(n)), p[:n, :n] + np.diag(pseudo_noise * np.ones(n)))
    cross = augment(k[n:, :n], p[n:, :n])
    prior = augment(k[n:, n:], p[n:, n:])
    mean, covariance = proper_posterior(c, cross, prior, np.r_[y, y.conj()])
    return mean[:m], covariance[:m, :m], covariance[:m, m:]


def complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def draw(rng, k):
    """Return one sample of the proper complex normal with covariance k, the same on every processor.

    The Hermitian square root of k is unique. Its eigenvectors are not: their signs and phases depend on the BLAS
    kernel. Eigenvalues that are only rounding are dropped, as their roots would differ in the eighth digit.
    """
    values, vectors = np.linalg.eigh(k)
    roots = np.sqrt(np.where(values > 1e-12 * values[-1], values, 0))
    return (vectors * roots) @ (vectors.conj().T @ complex_normal(rng, len(k)))
