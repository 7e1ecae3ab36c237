"""The plot of a fit over two inputs."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import close, likelihood_of
from fields import HERTZ, LENGTHS, table
from saved_kinds import network_set

import gpytorch_complex as gc


def test_the_picture_shows_the_fit_and_the_points():
    lengths = np.array([4.0, 7, 9])
    hertz = np.linspace(1e9, 4e9, 4)
    axes = gc.plot.field(network_set(), (lengths, hertz))
    mean, std = network_set().estimator_.predict(table(lengths, hertz)[0], return_std=True, noise=0)
    for ax, expected in zip(axes, (abs(mean), np.angle(mean, deg=True), std), strict=True):
        mesh, marks = ax.collections
        close(np.asarray(mesh.get_array()).ravel(), expected)
        close(np.asarray(marks.get_offsets()), table(LENGTHS, HERTZ)[0][:, ::-1])
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("frequency (Hz)", "length")
    plt.close("all")


def test_a_third_input_is_held():
    x = table(table([0.0, 1], np.arange(3.0))[0], np.arange(4.0))[0]
    model = gc.ComplexExactGP(x, x.sum(1) + 0j, likelihood_of(), gc.kernels.HelmholtzKernel(3))
    axes = gc.plot.field(model, at={0: 1})
    assert len(axes[0].collections[1].get_offsets()) == 12 and axes[0].get_xlabel() == "x[1]" and model.training
    plt.close("all")
    with pytest.raises(ValueError, match="Hold any more with at="):
        gc.plot.field(model)
