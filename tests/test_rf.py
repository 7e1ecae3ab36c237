"""Sets of scikit-rf networks, in and out. The command's tests cover single networks, through their files."""

import math

import pytest
import skrf
import torch
from cases import close
from fields import HERTZ, line
from saved_kinds import network_set
from sklearn.base import clone

import gpytorch_complex as gc


def test_a_network_at_a_setting_that_was_not_measured():
    fitted = network_set()
    network, std = fitted.predict(skrf.Frequency(1, 4, 31, "GHz"), return_std=True, length=7)
    close(network.s[:, 0, 0], line(7, network.f), 0.01)
    assert network.params == {"length": 7, "temperature": 25} and (network.z0 == 75).all()
    assert std.shape == (31, 1, 1) and 0.002 < std.mean() < 0.006 and fitted.outliers_.shape == (5, 16, 1, 1)
    assert clone(fitted).get_params() == gc.ComplexGPRegressor(random_state=0).get_params()
    with pytest.warns(UserWarning, match="length=10 is outside the measured range, 4 to 9"):
        fitted.predict(HERTZ, length=10, temperature=25)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bias": 1}, "no setting 'bias'. The known ones are: length, temperature"),
        ({}, "lack one: length"),
        ({"length": [5, 6]}, "length must be one real number"),
        ({"length": math.nan}, "length must be one real number"),
        ({"length": 5, "temperature": 85}, "temperature was 25 in every sweep"),
    ],
)
def test_settings_that_cannot_be_predicted(settings, message):
    with pytest.raises(ValueError, match=message):
        network_set().predict(HERTZ, **settings)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"params": {"bias": 1}}, "No setting differs"),
        ({"params": {"bias": "off"}}, "bias must be one real number"),
        ({"params": None}, "same names in its params"),
        ({"z0": 75}, "reference impedances"),
        ({"f": 2 * HERTZ}, "frequencies or ports"),
    ],
)
def test_sets_that_cannot_be_fitted(second, message):
    first = {"f": HERTZ, "s": line(4, HERTZ), "f_unit": "Hz", "params": {"bias": 1}}
    with pytest.raises(ValueError, match=message):
        gc.rf.NetworkSetRegressor().fit(
            [skrf.Network(**first), skrf.Network(**first | {"params": {"bias": 2}} | second)]
        )


def test_a_network_is_fitted_in_inference_mode():
    network = skrf.data.ring_slot[::25].s11
    regressor = gc.rf.NetworkRegressor(gc.kernels.SzegoKernel(), random_state=0)
    expected = regressor.fit(network).predict(network.frequency).s
    with torch.inference_mode():
        close(regressor.fit(network).predict(network.frequency).s, expected)
