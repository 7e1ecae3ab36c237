"""The command's results: its summary, its JSON and its plots."""

import json

import numpy as np
import pytest
import reference
import skrf
from cases import close
from matplotlib.backends.backend_agg import FigureCanvasAgg

from gpytorch_complex.command import figure, main


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Run `fit` for its text and for its JSON, and keep the last figure."""
    monkeypatch.chdir(tmp_path)
    drawn = figure.drawn

    def keeping(*arguments):
        run.figure = drawn(*arguments)
        return run.figure

    def run(arguments):
        assert main(["fit", *arguments.split()]) == 0
        text = capsys.readouterr()
        assert main(["fit", *arguments.split(), "--json"]) == 0
        return text.out + text.err, json.loads(capsys.readouterr().out)

    monkeypatch.setattr(figure, "drawn", keeping)
    return run


def write(name, heading, x, y, std=1e-3):
    y = y + std * reference.complex_normal(np.random.default_rng(0), *y.shape)
    np.savetxt(name, np.c_[x, y.reshape(len(x), -1).view(float)], delimiter=",", header=heading)


def test_a_step_is_an_impedance_profile_and_constant_entries_get_no_panel(fit):
    f = np.linspace(0.1e9, 5e9, 50)
    s = np.zeros((50, 2, 2), complex)
    s[:, 0, 0] = 0.2 * np.exp(-2j * np.pi * 2e-9 * f) + 1e-3 * reference.complex_normal(np.random.default_rng(0), 50)
    skrf.Network(f=f, s=s, z0=75, f_unit="Hz").write_touchstone("dut")
    text, found = fit("dut.s2p --view step --rise-time 300ps --plot step.png")
    step = found["columns"][0]["step_response"]
    assert step["rise_time"] == pytest.approx(3e-10) and step["z0"] == 75 and 3e-9 < step["time"][-1] < 1e-8
    close(np.interp([1e-9, 3e-9], step["time"], step["mean"]), [0, 0.2], 0.02)
    assert "rise time of 300 ps" in text and "which is 112." in text and "step_response" not in found["columns"][1]
    [ax] = fit.figure.axes
    assert ax.get_ylabel() == "impedance (Ω)" and "without 3 constant" in fit.figure.get_suptitle()


def test_a_notch_in_gigahertz_with_its_q_its_delay_and_labels_that_do_not_overlap(fit):
    f = 4.2238279 + np.linspace(-6e-5, 6e-5, 61)
    write("notch.csv", "f (GHz),S21 re,S21 im", f, 1 - 0.75 / (1 + 2j * 3e5 * (f / 4.2238279 - 1)))
    text, found = fit("notch.csv --coupling notch --view group-delay --plot delay.png")
    [column] = found["columns"]
    [factors] = column["quality_factors"]
    assert (factors["q_internal"], factors["q_coupling"]) == pytest.approx((1.2e6, 4e5), 0.02) and factors[
        "is_physical"
    ]
    assert min(column["group_delay"]["mean"]) == pytest.approx(-(1.2e6 - 3e5) / (np.pi * 4.2238279), 0.02)
    [mode] = found["modes"]
    close(mode["residues"], [[0, 0.75 * 4.2238279 / 6e5]], 0.01)
    assert mode["damping_ratio"] == pytest.approx(1 / 6e5, 0.02)
    assert all(word in text for word in ("internal 1", "least    -6", " us at ", "residue in S21"))
    FigureCanvasAgg(fit.figure).draw()
    labels = fit.figure.axes[0].get_xticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert max(len(label.get_text()) for label in labels) < 10
    assert not any(left.overlaps(right) for left, right in zip(boxes, boxes[1:], strict=False))


def cell(drift):
    f = np.logspace(4, -1, 30)
    write(
        "cell.csv",
        "f (Hz),Z re,Z im",
        f,
        np.linspace(1, 1 + drift, 30) * (1 + 2 / (1 + (2j * np.pi * f * 5e-3) ** 0.8)),
    )


def test_check_fails_a_cell_that_drifts_and_the_plot_shows_why(fit):
    cell(0.1)
    text, found = fit("cell.csv --check --plot cell.png")
    assert "Kramers-Kronig: FAILS" in text and found["columns"][0]["kramers_kronig"]["is_causal"] is False
    assert [ax.get_ylabel() for ax in fit.figure.axes] == ["-Im Z", "residual (% of |Z|)"]


def test_relaxation_times_need_no_plot(fit):
    cell(0)
    text, found = fit("cell.csv --view relaxation")
    times = found["columns"][0]["relaxation_times"]
    assert times["tau"][np.argmax(times["mean"])] == pytest.approx(5e-3, 0.1)
    assert "Kramers-Kronig: passes" in text and "relaxation 5" in text


def test_a_resonant_impedance_gets_no_verdict(fit):
    f = np.linspace(1e6, 3e6, 30)
    write("coil.csv", "f (Hz),Z re,Z im", f, 1 / (1 + 20j * (f / 2e6 - 1)))
    text, found = fit("coil.csv --check")
    assert "no verdict. It has a resonance" in text and found["columns"][0]["kramers_kronig"]["is_causal"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dut.s1p --rise-time 1ns", "Add --view step"),
        ("dut.s1p --view step --duration=-1ns", "--duration must be a positive time"),
        ("dut.s1p --view relaxation", "needs an impedance"),
        ("record.csv --view group-delay", "needs x to be a frequency"),
        ("record.csv --coupling notch", "needs x to be a frequency"),
    ],
)
def test_a_result_that_the_file_cannot_have_is_refused(arguments, message, fit, capsys):
    x = np.arange(1.0, 10)
    write("record.csv", "time (s),re,im", x, x + 0j)
    skrf.Network(f=x, s=0.1j * x, f_unit="Hz").write_touchstone("dut")
    assert main(["fit", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
