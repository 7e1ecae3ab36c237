"""Where to measure next."""

from __future__ import annotations

import numpy as np
import torch

from ..estimator import ComplexGPRegressor


def most_informative(estimator: ComplexGPRegressor, candidates: np.ndarray, count: int, apart: int) -> np.ndarray:
    """The candidates that together tell most about all the columns, most useful first.

    Each has the largest information gain, the sum of log(1 + variance / noise), once those before it are measured.
    That counts a weak column as much as a strong one. No two are fewer than `apart` candidates apart.
    """
    covariances, noises = [], []
    for ensemble, x, known in estimator._queries(candidates, 0, None):
        if not ensemble.is_unobserved:
            with torch.no_grad():
                latent, measured = ensemble(x, known), ensemble(x)
                covariances.append(latent.covariance.cpu().resolve_conj().numpy())
                noises.append((measured.variance - latent.variance).cpu().numpy())
    variances = np.stack([covariance.diagonal().real for covariance in covariances])
    noise = np.maximum(np.stack(noises), 1e-9 * variances.max(1, keepdims=True) + 1e-300)
    explained = np.zeros((len(noise), 0, len(candidates)), complex)
    is_free, chosen = np.ones(len(candidates), bool), []
    for _ in range(count):
        best = int(np.where(is_free, np.log1p(variances / noise).sum(0), -np.inf).argmax())
        rows = np.stack([c[best] for c in covariances]) - np.einsum(
            "ck,ckm->cm", explained[..., best].conj(), explained
        )
        rows /= np.sqrt(variances[:, best] + noise[:, best])[:, None]
        explained, variances = np.concatenate([explained, rows[:, None]], 1), np.maximum(variances - abs(rows) ** 2, 0)
        is_free[max(best - apart + 1, 0) : best + apart] = False
        chosen.append(best)
    return candidates[chosen]
