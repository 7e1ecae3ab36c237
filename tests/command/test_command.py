"""The command, and scikit-rf networks in and out."""

import csv
import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import reference
import skrf
from cases import close, smooth_estimator
from scipy.interpolate import CubicSpline

import gpytorch_complex as gc
from gpytorch_complex.command import main
from gpytorch_complex.metrics import coverage, nmse_db

HERTZ = np.linspace(4e9, 6e9, 21)


def resonator(hertz):
    return 0.8 * np.exp(-2j * np.pi * 0.4e-9 * hertz) / (1 + 2j * 40 * (hertz - 5.03e9) / 5.03e9)


def measured(values, std=1e-3):
    return values + std * reference.complex_normal(np.random.default_rng(0), *values.shape)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skrf.Network(f=HERTZ, s=measured(resonator(HERTZ)), z0=75, f_unit="Hz").write_touchstone("dut")
    return tmp_path


def test_fit_reports_and_writes_everything(folder, capsys):
    flags = "--points 101 --start 4.5GHz --stop 5.5e9 --output fine.s1p --plot fit.png --save fit.pt --check --json"
    assert main(["fit", "dut.s1p", *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    fine = skrf.Network("fine.s1p")
    [column] = found["columns"]
    check = found["check"]
    [resonance] = column["resonances"]
    assert (resonance["frequency"], resonance["q"]) == (pytest.approx(5.03e9, 1e-3), pytest.approx(40, 0.02))
    assert column["delays"] == [pytest.approx(0.4e-9, 0.02)] and 5e-4 < column["noise_std"] < 2e-3
    close(fine.f, np.linspace(4.5e9, 5.5e9, 101))
    assert nmse_db(resonator(fine.f), fine.s[:, 0, 0]) < -45 and (fine.z0 == 75).all()
    close(gc.load("fit.pt").predict(fine.frequency).s, fine.s)
    out = np.arange(21) % 5 == 2
    y = measured(resonator(HERTZ))
    assert check["cubic_nmse_db"] == pytest.approx(nmse_db(y[out], CubicSpline(HERTZ[~out], y[~out])(HERTZ[out])))
    assert check["nmse_db"] < check["cubic_nmse_db"] and (folder / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_table_with_dates_a_spike_and_a_name_like_a_formula(folder, capsys):
    days = np.arange(24)
    y = measured(np.exp(-2j * np.pi * 0.1 * days), 0.01)
    y[9] += 2
    rows = [f"2024-03-{day + 1:02},{value}" for day, value in zip(days, y, strict=True)]
    (folder / "tide.csv").write_text("\n".join(["date,=HYPERLINK(A1)", *rows]))
    assert main(["fit", "tide.csv", "--output", "fit.csv", "--plot", "fit.svg"]) == 0
    printed = capsys.readouterr()
    assert "1, at 2024-03-10" in printed.out and "cycles a day" in printed.out and "--keep-outliers" in printed.err
    header, *written = csv.reader((folder / "fit.csv").read_text().splitlines())
    assert header[1] == "'=HYPERLINK(A1) re" and written[0][0] == "2024-03-01 00:00:00"
    close(gc.io.read("fit.csv").y[:, 0], np.exp(-2j * np.pi * 0.1 * days), 0.02)


def test_next_goes_into_the_gaps_of_every_column(folder, capsys):
    x = np.linspace(0, 10, 21)
    y = measured(np.c_[np.sin(x) + 1j * np.cos(x / 2), np.cos(1.3 * x) + 1j * np.sin(x / 3)], 0.01) * [1, 1e-4]
    y[3:8, 0] = y[13:18, 1] = np.nan
    np.savetxt("gaps.csv", np.c_[x, y.view(float)], delimiter=",", header="x,a re,a im,b re,b im")
    assert main(["next", "gaps.csv", "--count", "2", "--json"]) == 0
    first, second = sorted(json.loads(capsys.readouterr().out)["next"])
    assert 1 < first < 4 and 6 < second < 9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit missing.csv", "missing.csv: No such file"),
        ("fit bad.csv", "bad.csv, line 3: expected a number"),
        ("fit dut.s1p --output ./dut.s1p", "would overwrite the input"),
        ("fit dut.s1p --save link", "would overwrite the input"),
        ("fit dut.s1p --output fine.s2p", "must end in .csv or .s1p"),
        ("fit dut.s1p --output nowhere/fine.csv", "a folder that exists"),
        ("fit dut.s1p --plot fit.doc", "must end in .png"),
        ("fit dut.s1p --start 7GHz", "--start must lie below --stop"),
        ("fit dut.s1p --stop soon", "--stop must be a number in Hz"),
        ("fit dut.s1p --points 1000000000", "from 2 to 1,000,000"),
        ("next dut.s1p --count 0", "from 1 to 200"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, folder, capsys):
    (folder / "bad.csv").write_text("f,re,im\n1,2,3\n2,x,3\n3,4,5\n")
    (folder / "link").symlink_to("dut.s1p")
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(arguments.split()))
    [line] = capsys.readouterr().err.splitlines()
    assert stop.value.code and message in line


@pytest.mark.parametrize(
    ("module", "package"), [("skrf.io.touchstone", "scikit-rf"), ("matplotlib.backend_bases", "matplotlib")]
)
def test_a_missing_dependency_is_named_with_its_cure(module, package, folder, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert main(["fit", "dut.s1p", "--plot", "fit.png"]) == 1
    assert capsys.readouterr().err.endswith(f"pip install {package}\n")


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "gpytorch_complex", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--points" in result.stdout and " torch" not in result.stderr and " numpy" not in result.stderr


@pytest.mark.parametrize("z0", [[50, 75], [50 + 5j, 50], np.linspace([40, 50], [60, 50], 21)])
def test_a_network_keeps_its_ports_through_a_file(z0, folder):
    from gpytorch_complex.io.writing import touchstone_text

    s = measured(0.3 * np.exp(-1j * np.outer(HERTZ / 2e9, [1, 2, 3, 4]))).reshape(21, 2, 2)
    network = skrf.Network(f=HERTZ, s=s, z0=z0, f_unit="Hz")
    network.port_names = ["in", "out"]
    fitted = gc.rf.NetworkRegressor(smooth_estimator().kernel).fit(network)
    fine, std = fitted.predict(network.frequency, return_std=True)
    assert std.shape == fitted.outliers_.shape == (21, 2, 2)
    (folder / "fine.s2p").write_text(touchstone_text(fine, False))
    back = skrf.Network("fine.s2p")
    assert back.port_names == fine.port_names == ["in", "out"] and back.s_def == network.s_def
    close(back.s, s, 0.02)
    close(back.z0, network.z0)


def test_a_network_is_real_at_zero_and_knows_the_way_there():
    def line(hertz):
        return 0.9 * np.exp(-2j * np.pi * 1.1e-9 * hertz) / (1 + 1j * hertz / 9e9)

    hertz = np.linspace(0.5e9, 4e9, 30)
    below = np.linspace(0, 0.5e9, 20)
    fitted = gc.rf.NetworkRegressor(random_state=0).fit(skrf.Network(f=hertz, s=measured(line(hertz)), f_unit="Hz"))
    network, std = fitted.predict(np.r_[below, 1e-3], return_std=True)
    s = network.s[:, 0, 0]
    assert s[0].imag == 0 and abs(s[-1].imag) < 1e-5
    assert nmse_db(line(below), s[:-1]) < -50 and coverage(line(below), s[:-1], std[:-1, 0, 0]) > 0.8
    with pytest.raises(ValueError, match="not negative"):
        fitted.predict([-1.0])


def test_a_symmetry_that_the_data_refute_is_dropped():
    def lone_pole(hertz):
        return 0.9 / (1 + 8j * (hertz / 1e9 - 2.1))

    hertz = np.linspace(1e9, 3e9, 9)
    fine = np.linspace(1e9, 3e9, 51)
    network = skrf.Network(f=hertz, s=lone_pole(hertz).round(6), f_unit="Hz")
    predicted = gc.rf.NetworkRegressor(random_state=0).fit(network).predict(fine)
    assert nmse_db(lone_pole(fine), predicted.s[:, 0, 0]) < -80


def test_a_fit_that_is_not_passive_says_so():
    network = skrf.Network(f=HERTZ, s=measured(1.2 * np.exp(-1j * HERTZ / 1e9)), f_unit="Hz")
    with pytest.warns(UserWarning, match="not passive: its gain reaches 1.2"):
        gc.rf.NetworkRegressor(smooth_estimator().kernel).fit(network)


@pytest.mark.parametrize("output", ["out.ts", "out.s3p"])
def test_mixed_modes_and_constant_entries_survive_a_fit(output, folder, capsys):
    row = " ".join(f"{value} 0" for value in np.arange(9) / 20)
    head = "[Version] 2.0\n# GHz S RI\n[Number of Ports] 3\n[Reference] 40 60 40\n[Mixed-Mode Order] S2 C3,1 D3,1\n"
    (folder / "in.ts").write_text(head + "[Network Data]\n" + "".join(f"{f} {row}\n" for f in range(1, 7)))
    assert main(["fit", "in.ts", "--output", output]) == 0
    printed = capsys.readouterr().out
    assert printed.count(": constant") == 9 and "noise" not in printed
    before = skrf.Network("in.ts")
    after = skrf.Network(output)
    assert (
        list(after.port_modes) == list(before.port_modes) == ["D", "S", "C"] and "D3,1" in (folder / output).read_text()
    )
    close(after.z0, before.z0)
    close(after.s, before.s, 1e-12)


def test_a_ts_file_keeps_complex_impedances(folder):
    (folder / "in.s1p").write_text(
        "# GHz S RI\n" + "".join(f"{f} .1 .2\n! Port Impedance {48 + f} {-f}\n" for f in (1, 2, 3))
    )
    assert main(["fit", "in.s1p", "--output", "out.ts"]) == 0
    before = gc.io.read("in.s1p")
    after = gc.io.read("out.ts")
    close(np.c_[after.y, after.ports.z0], np.c_[before.y, before.ports.z0])
    assert after.ports.s_def == before.ports.s_def


def test_the_summary_says_what_was_read(folder, capsys):
    rows = "".join(f"{bias},{f},{1 / f},{bias * f}\n" for bias in (1, 2) for f in range(1, 7))
    (folder / "sweep.csv").write_text("bias (V),f (kHz),Z' (Ohm),-Z'' (Ohm)\n" + rows)
    assert main(["fit", "sweep.csv", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [(column["name"], column["settings"]) for column in found["columns"]][1] == ("Z at bias=2", {"bias": 2})
    assert (
        found["read"][:2] == ["the table at line 1", "x: column 'f (kHz)', in kHz"]
        and "sign turned" in found["read"][2]
    )


@pytest.mark.parametrize(
    ("flags", "views"),
    [("", ["nyquist", "smith", "bode"]), ("--view smith", ["smith"] * 3), ("--view bode", ["bode"] * 3)],
)
def test_each_column_is_drawn_in_the_view_that_suits_it(flags, views, folder, monkeypatch):
    def record(view, draw, *args, **options):
        calls.append((view, options.get("z0")))
        return draw(*args, **options)

    calls = []
    y = measured(resonator(HERTZ))[:, None] * [50, 1, 1j]
    for view in ("bode", "nyquist", "smith"):
        monkeypatch.setattr(gc.plot, view, partial(record, view, getattr(gc.plot, view)))
    header = "f (Hz),Z re,Z im,S11 re,S11 im,S21 re,S21 im"
    np.savetxt("three.csv", np.c_[HERTZ, y.view(float)], delimiter=",", header=header)
    assert main(["fit", "three.csv", "--plot", "fit.png", *flags.split()]) == 0
    assert calls == list(zip(views, [50 if views[0] == "smith" else None, None, None], strict=True))


def test_a_view_needs_a_plot(folder, capsys):
    assert main(["fit", "dut.s1p", "--view", "smith"]) != 0 and "--plot" in capsys.readouterr().err
