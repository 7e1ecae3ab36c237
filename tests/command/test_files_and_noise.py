"""The command on several files, on a range that lacks its unit, and on a file that states its standard errors."""

import json
import sys

import numpy as np
import pytest
import reference
from cases import close
from instrument_files import columns

import gpytorch_complex as gc
from gpytorch_complex.command import main

GHZ = np.linspace(1, 2, 24)


def peak(centre):
    return 0.5 / (1 + 30j * (GHZ - centre) / centre)


def noise(seed=0):
    return reference.complex_normal(np.random.default_rng(seed), len(GHZ))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, centre in (("a", 1.4), ("b", 1.6)):
        y = peak(centre) + 1e-4 * noise()
        (tmp_path / f"{name}.s1p").write_text(columns("# GHz S RI R 50", GHZ, y.real, y.imag, separator=" "))
    (tmp_path / "cut.s1p").write_text("# GHz S RI R 50\n1 0.5\n")
    return tmp_path


def test_several_files_give_one_table_and_a_bad_one_stops_no_other(folder, capsys):
    assert main(["fit", "a.s1p", "cut.s1p", "b.s1p", "--output", "{name}_fit.csv"]) == 1
    printed = capsys.readouterr()
    titles, first, failed, second, *rest = printed.out.splitlines()
    at = titles.index("resonance")
    assert [float(row[at:].split()[0]) for row in (first, second)] == pytest.approx([1.4, 1.6], abs=1e-3)
    assert failed.split() == ["cut.s1p", "FAILED"] and "error: cut.s1p, line 2" in printed.err
    assert rest.count("  Touchstone: S-parameters as RI") == 1
    close(gc.io.read("b_fit.csv").y[:, 0], peak(1.6), 1e-3)


def test_several_files_give_a_json_list_of_what_each_gives_alone(folder, capsys):
    assert main(["fit", "a.s1p", "--json"]) == 0
    alone = json.loads(capsys.readouterr().out)
    assert main(["fit", "absent.csv", "a.s1p", "--json"]) == 1
    failed, found = json.loads(capsys.readouterr().out)
    assert found == alone and failed["file"] == "absent.csv" and "No such file" in failed["error"]
    assert main(["fit", "a.s?p", "--json"]) == 0  # as a shell of Windows passes it on
    assert json.loads(capsys.readouterr().out) == [alone]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.s1p b.s1p --plot fit.png", "as in --plot {name}_fit.png"),
        ("a.s1p b.s1p --output b.s1p", "would overwrite an input"),
        ("a.s1p a.csv --save {name}.pt", "fit them one by one"),
    ],
)
def test_no_output_overwrites_another_file_of_the_same_run(arguments, message, folder, capsys):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(["fit", *arguments.split()]) == 1
    assert message in capsys.readouterr().err and before == {path: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--start 1.2 --stop 1.8", "--start 1.2GHz --stop 1.8GHz"),
        ("--start 1200", "--start 1200MHz"),
        ("--stop 1.8", "--stop 1.8GHz"),
        ("--start 0 --stop 1.8GHz", None),
        ("--start 1e6", None),
        ("--start 1.2Hz", None),
        ("--start 1.2e9 --stop 1.21e9", None),
    ],
)
def test_a_range_that_seems_to_lack_its_unit(flags, advice, folder, capsys):
    main(["fit", "a.s1p", *flags.split()])
    printed = capsys.readouterr().err
    assert f"write {advice}." in printed if advice else "The unit of" not in printed


def test_a_failed_write_names_the_output(folder, capsys, full_disk):
    assert main(["fit", "a.s1p"]) == 0  # whatever is cached on first use must not meet the limit
    with full_disk():
        status = main(["fit", "a.s1p", "--output", "fit.csv"])
    assert status == 1 and "error: fit.csv: File too large" in capsys.readouterr().err


def test_the_command_needs_no_console(folder, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["fit", "a.s1p", "--output", "fit.csv"]) == 0
    close(gc.io.read("fit.csv").y[:, 0], peak(1.4), 1e-3)


STD = np.where(np.arange(len(GHZ)) % 2, 1e-4, 1e-2)


def write_with_errors(folder, factor=1.0, biases=(0,)):
    y = np.concatenate([peak(1.5) * (1 + bias / 10) + STD * noise(bias) for bias in biases])
    stated = np.tile(STD, len(biases)) * factor / np.sqrt(2)
    values = (np.repeat(biases, len(GHZ)), np.tile(GHZ, len(biases)), y.real, y.imag, stated, stated)
    (folder / "errors.csv").write_text(columns("bias,f (GHz),re,im,re std,im std", *values))


def test_stated_errors_weigh_the_points_and_give_the_deviation(folder, capsys):
    write_with_errors(folder)
    errors = []
    for flags, is_stated in ((["--learn-noise"], False), (["--check"], True)):
        assert main(["fit", "errors.csv", "--json", "--output", "fit.csv", *flags]) == 0
        found = json.loads(capsys.readouterr().out)
        assert found["columns"][0]["noise_is_stated"] == is_stated == ("used as the known noise" in found["read"][-1])
        errors.append(gc.metrics.nmse_db(peak(1.5), gc.io.read("fit.csv").y[:, 0]))
    assert errors[1] < -55 and errors[1] < errors[0] and found["check"]["coverage"] > 0.7
    assert found["columns"][0]["noise_std"] == pytest.approx(np.sqrt(np.mean(STD**2)))
    ratios = np.loadtxt("fit.csv", delimiter=",", skiprows=1)[:, 3] / STD
    assert (ratios >= 1).all() and (ratios < 2).all()
    assert main(["next", "errors.csv", "--json"]) == 0
    assert 1 < json.loads(capsys.readouterr().out)["next"][0] < 2


@pytest.mark.parametrize(("factor", "is_used"), [(0.8, True), (0.3, False)])
def test_errors_that_understate_the_scatter_are_set_aside(factor, is_used, folder, capsys):
    write_with_errors(folder, factor)
    assert main(["fit", "errors.csv"]) == 0
    printed = capsys.readouterr()
    assert ("as the file states" in printed.out) == is_used == ("times as much" not in printed.err)


def test_stated_errors_serve_a_field_too(folder, capsys):
    write_with_errors(folder, biases=(0, 1, 3, 4))
    assert main(["fit", "errors.csv", "--at", "bias=2", "--check", "--output", "fit.csv"]) == 0
    assert "as the file states" in capsys.readouterr().out
    assert (abs(gc.io.read("fit.csv").y[:, 0] - 1.2 * peak(1.5)) < 2 * STD).all()
