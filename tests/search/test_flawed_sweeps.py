"""Fields whose sweeps are ragged, or of which one is wrong as a whole."""

import numpy as np
import pytest
import torch
from cases import close, noise

import gpytorch_complex as gc
from gpytorch_complex.command import main
from gpytorch_complex.metrics import coverage, nmse_db
from gpytorch_complex.search.axes import axes_of
from gpytorch_complex.search.ragged import _within_reach, as_a_table
from gpytorch_complex.search.stages import searching
from gpytorch_complex.search.task import Task
from gpytorch_complex.search.wrong_sweeps import in_wrong_sweeps

BIASES = [0, 1, 2, 3.5, 5, 7, 12]
HERTZ = np.linspace(4e9, 8e9, 21)


def shifter(x):
    return (0.7 + x[:, 0] / 50) * np.exp(-2j * np.pi * x[:, 1] * 1.2e-9 / np.sqrt(1 + x[:, 0] / 4))


def notch(x):
    return np.exp(-1e-9j * np.pi * x[:, 1]) * (1 - (0.5 + x[:, 0] / 30) / (1 + 1j * (x[:, 1] - 6e9) / 2e8))


def sweeps(biases, hertz_of=lambda _: HERTZ):
    return np.array([(bias, f) for i, bias in enumerate(biases) for f in hertz_of(i)], float)


def data_of(x, y):
    task = Task(torch.from_numpy(x), torch.from_numpy(y), is_robust=True)
    return axes_of([task], task.x)[-1]


def found_wrong(x, y):
    with searching(False) as bar:
        mask = in_wrong_sweeps(data_of(x, y + 0.003 * noise(len(y))), torch.Generator().manual_seed(0), bar).numpy()
    return sorted(set(x[mask, 0]))


@pytest.mark.parametrize("is_known", [False, True])
def test_ragged_sweeps_are_a_field_that_is_fitted_to_the_measured_points(is_known):
    x = sweeps(BIASES, lambda i: np.linspace(4e9, 8e9, 21 + i))
    model = gc.ComplexGPRegressor(random_state=0)
    model.fit(x, shifter(x) + 0.003 * noise(len(x)), noise=0.003**2 if is_known else None)
    new = sweeps([2.7])
    mean, std = model.predict(new, return_std=True)
    assert nmse_db(shifter(new), mean) < -25 and coverage(shifter(new), mean, std) > 0.8
    assert [each.num_points for each in model.report_.trials if each.won] == [len(x)]
    assert model.report_.held_out.num_points == len(x)
    assert is_known or model.report_.noise_std == pytest.approx(0.003, rel=0.25)


def test_the_command_predicts_between_ragged_sweeps(tmp_path, capsys):
    x = sweeps(BIASES, lambda i: np.linspace(4e9, 8e9, 21 + i).round())
    y = shifter(x) + 0.003 * noise(len(x))
    heading = "bias [V],Freq [Hz],re(S21),im(S21)"
    np.savetxt(tmp_path / "s.csv", np.c_[x, y.real, y.imag], delimiter=",", header=heading, comments="")
    assert main(["fit", str(tmp_path / "s.csv"), "--at", "bias=2.7", "--output", str(tmp_path / "at.csv")]) == 0
    f, real, imaginary, _ = np.loadtxt(tmp_path / "at.csv", delimiter=",", skiprows=1).T
    assert nmse_db(shifter(np.c_[np.full(len(f), 2.7), f]), real + 1j * imaginary) < -25


def test_the_table_of_ragged_sweeps_follows_a_fast_rotation():
    x = sweeps(BIASES, lambda i: np.linspace(4e9, 8e9, 13 + i))
    table = as_a_table(data_of(x, shifter(x)))
    assert table.grid(1).num_gaps == 0
    close((table.y - table.origin)[0] * table.units[0].y_scale, shifter(table.given_x.numpy()), 1e-9)


@pytest.mark.parametrize(("shift", "is_field"), [(3e8, True), (1.2e9, False)])
def test_ragged_sweeps_must_overlap(shift, is_field):
    x = sweeps(BIASES, lambda i: np.linspace(4e9, 8e9, 21 + i) + 1.01 * i * shift)
    assert (as_a_table(data_of(x, shifter(x))) is not None) == is_field


@pytest.mark.parametrize(("length", "is_field"), [(4, False), (5, True)])
def test_a_ragged_sweep_needs_five_points(length, is_field):
    x = sweeps(BIASES, lambda i: np.r_[4e9, np.linspace(5e9, 7e9, length - 2) + 1e7 * i, 8e9])
    assert (as_a_table(data_of(x, shifter(x))) is not None) == is_field


@pytest.mark.parametrize(("end", "expected"), [(4.5, [1, 2, 3, 4]), (5.5, [1])])
def test_a_wide_gap_in_a_sweep_is_not_interpolated(end, expected):
    assert _within_reach(np.array([0.5, 1.5, end]), np.arange(9.0)).tolist() == expected


def test_a_wrong_sweep_is_left_out_and_spoils_nothing():
    x = sweeps(range(7))
    is_wrong = x[:, 0] == 3
    with pytest.warns(UserWarning, match="Left out 21 of 147"):
        model = gc.ComplexGPRegressor(random_state=0).fit(x, notch(x) * (1 - 2 * is_wrong) + 0.003 * noise(len(x)))
    assert np.array_equal(model.outliers_, is_wrong)
    assert nmse_db(notch(x[is_wrong]), model.predict(x[is_wrong])) < -50


@pytest.mark.parametrize("field", [shifter, notch])
@pytest.mark.parametrize("is_ragged", [False, True])
def test_a_sweep_of_another_setting_is_found(field, is_ragged):
    x = sweeps(range(9), lambda i: np.linspace(4e9, 8e9, 24 + i * is_ragged))
    assert found_wrong(x, field(x)) == []
    assert found_wrong(x, field(x + np.outer(x[:, 0] == 3, [5, 0]))) == [3]


def test_two_dropouts_do_not_hide_each_other():
    x = sweeps(range(9))
    assert found_wrong(x, shifter(x) * ~np.isin(x[:, 0], [3, 6])) == [3, 6]


@pytest.mark.parametrize(("count", "expected"), [(4, []), (5, [2])])
def test_a_wrong_sweep_is_told_only_among_five(count, expected):
    x = sweeps(range(count))
    assert found_wrong(x, notch(x) * (x[:, 0] != 2)) == expected


@pytest.mark.parametrize(
    "gain",
    [lambda bias: 1 + 1 / (1 + 1j * (bias - 4) / 0.7), lambda bias: 1.0 + (bias > 4), lambda bias: 1.0 + (bias == 8)],
    ids=["a resonance across the settings", "a step", "an onset at the last setting"],
)
def test_a_sweep_that_is_signal_is_kept(gain):
    x = sweeps(range(9))
    assert found_wrong(x, notch(x) * gain(x[:, 0])) == []
