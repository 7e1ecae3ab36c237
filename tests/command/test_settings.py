"""The command on files that hold sweeps at several settings."""

import csv
import json

import fields
import numpy as np
import pytest
import skrf
from cases import close
from fields import HERTZ, LENGTHS, line, table

import gpytorch_complex as gc
from gpytorch_complex.command import main


def rng():
    return np.random.default_rng(0)


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points = table(LENGTHS, HERTZ / 1e9)[0]
    y = fields.lines(rng()).ravel()
    header = "len [cm],Freq [GHz],re(S21),im(S21)"
    np.savetxt("sweep.csv", np.c_[points, y.real, y.imag], delimiter=",", header=header, comments="")


def test_a_sweep_at_another_setting(sweep, capsys):
    assert main("fit sweep.csv --at len=7 --output at7.csv --plot at7.png --save at7.pt --check --json".split()) == 0
    found = json.loads(capsys.readouterr().out)
    with open("at7.csv") as file:
        header, *rows = csv.reader(file)
    ghz, real, imaginary, _ = np.array(rows, float).T
    assert header == ["Freq [GHz]", "S21 re", "S21 im", "S21 std"] and found["at"] == {"len": 7}
    close(real + 1j * imaginary, line(7, HERTZ), 0.01)
    close(gc.load("at7.pt").predict(table([7], ghz)[0]), real + 1j * imaginary)
    assert found["check"]["nmse_db"] < -40 < -15 < found["check"]["cubic_nmse_db"] and not found["warnings"]


def test_a_swept_network_is_written_as_touchstone_with_a_warning_outside(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = [
        f"VAR len={length}\nBEGIN ACDATA\n# Hz S RI R 75\n%F n11x n11y\n"
        + "".join(f"{f} {s.real} {s.imag}\n" for f, s in zip(HERTZ, values, strict=True))
        + "END\n"
        for length, values in zip(LENGTHS, fields.lines(rng()), strict=True)
    ]
    (tmp_path / "set.mdf").write_text("".join(blocks))
    assert main("fit set.mdf --at len=9.5 --output at.s1p".split()) == 0
    network = skrf.Network("at.s1p")
    printed = capsys.readouterr()
    close(network.s[:, 0, 0], line(9.5, HERTZ), 0.02)
    assert (network.z0 == 75).all() and "outside the measured range, 4 to 9" in printed.err
    assert "predicted at len=9.5" in printed.out


@pytest.mark.parametrize(
    ("at", "message"),
    [("width=7", "known ones are: len"), ("len", "NAME=VALUE"), ("len=5,len=6", "once"), ("len=7cm", "real number")],
)
def test_a_setting_that_is_refused(at, message, sweep, capsys):
    assert main(["fit", "sweep.csv", "--at", at]) == 1
    assert message in capsys.readouterr().err


def test_next_names_the_setting_where_least_is_known(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = table([0, 1, 2, 3, 9, 10], np.arange(1.0, 9))[0]
    y = fields.noisy(rng(), np.exp(0.2j * x[:, 1]) * (2 + np.sin(x[:, 0]) + 1j * np.cos(0.7 * x[:, 0])), 0.003)
    np.savetxt("gap.csv", np.c_[x, y.real, y.imag], delimiter=",", header="bias,freq,re,im", comments="")
    assert main("next gap.csv --count 2 --json".split()) == 0
    found = json.loads(capsys.readouterr().out)
    first, second = (each["bias"] for each in found["settings"])
    assert 5 < first < 7.5 and abs(second - first) > 0.5 and all(1 <= place <= 8 for place in found["next"])
