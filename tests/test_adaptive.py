"""The LMS filters, against their recursions."""

import numpy as np
import pytest
import torch
from cases import close, data, kernel_of, numpy_moments, rbf

import gpytorch_complex as gc

X, Y = data(90)


def test_nclms_by_hand():
    lms = gc.adaptive.NCLMS(step=0.5)
    # w = 0.5 * 2 * conj([1, j]) / 2 = [0.5, -0.5j]; then e = j - 1, and w gains 0.5 e [2, 0] / 4.
    close(lms.update([[1, 1j], [2, 0], [0, 0], [1, 1]], [2, 1j, 5, 0]), [0, 1, 0, 0.25 - 0.25j])


def kernel_lms(k, y, step, min_distance, min_error):
    coefficients = {}
    predictions = []
    for i, target in enumerate(y):
        predictions.append(sum(a * k[i, c] for c, a in coefficients.items()))
        distances = [np.sqrt((k[i, i] + k[c, c] - 2 * k[i, c]).real) for c in coefficients]
        if abs(target - predictions[-1]) >= min_error and min(distances, default=np.inf) >= min_distance:
            coefficients[i] = step * (target - predictions[-1]) / k[i, i].real
    return np.array(predictions), len(coefficients)


@pytest.mark.parametrize("form", ["real", "complex"])
@pytest.mark.parametrize("augmented", [False, True])
@pytest.mark.parametrize(("min_distance", "min_error"), [(0, 0), (1.0, 0.5)])
def test_kernel_filters_follow_their_equations(form, augmented, min_distance, min_error):
    k = numpy_moments(form, X)[0]
    expected, count = kernel_lms(2 * k.real if augmented else k, Y.numpy(), 0.3, min_distance, min_error)
    kind = gc.adaptive.ACKLMS if augmented else gc.adaptive.NCKLMS
    lms = kind(kernel_of(form), 0.3, min_distance=min_distance, min_error=min_error)
    close(lms.update(X, Y), expected)
    assert lms.num_centres == count and (count < 90) == (min_error > 0)


@pytest.mark.parametrize(
    "build", [gc.adaptive.NCLMS, lambda: gc.adaptive.NCKLMS(kernel_of("complex"), min_distance=1.0, min_error=0.5)]
)
def test_trials_and_blocks_do_not_interact(build):
    x, y = (torch.stack(pair) for pair in zip(data(90), data(90, seed=5), strict=True))
    batched = build()
    predictions = torch.cat([batched.update(x[:, a:b], y[:, a:b]) for a, b in ((0, 1), (1, 50), (50, 90))], -1)
    for trial in range(2):
        single = build()
        close(predictions[trial], single.update(x[trial], y[trial]))
        close(batched(x)[trial], single(x[trial]))


def test_a_non_finite_sample_is_refused():
    lms = gc.adaptive.NCKLMS(rbf())
    lms.update(X[:5], Y[:5])
    with pytest.raises(ValueError, match="y must be finite"):
        lms.update(X[5:7], [1, np.nan])
    assert lms.num_centres == 5
