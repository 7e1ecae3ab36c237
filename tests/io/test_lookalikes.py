"""What only looks like a heading, an axis, a table or a value is not taken for one, and nothing is dropped unnamed."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from cases import close
from instrument_files import SWEEP, SWEPT_Z, columns, saved, workbook

F = SWEEP
Z = SWEPT_Z
JITTER = np.random.default_rng(0).standard_normal(44)


@pytest.mark.parametrize("separator", [" ", ","])
@pytest.mark.parametrize(
    "prose",
    [
        "A. Example, T. Sample, B. Dummy.",
        "A. Example, F. Sample, B. Dummy\nConstants of a made-up glass",
        "Real and imaginary parts versus frequency",
        "Measured at time",
        "- type: tabulated",
        "Mw=4 T=140 Mn=3",
        "Optical frequency combs:",
    ],
)
def test_prose_is_no_heading(prose, separator, read):
    data = read(prose + columns("", F, Z.real, Z.imag, separator=separator), form="ri")
    close(np.c_[data.x, data.y], np.c_[F, Z])
    assert data.x_name == "x"


def test_three_words_that_name_the_wrong_axis_are_doubted(read):
    content = columns("Optical frequency combs", F, Z.real, Z.imag, separator=" ")
    with pytest.raises(ValueError, match="x may be column 'Optical' or 'frequency'"):
        read(content, form="ri")
    close(read(content, form="ri", x=1, columns="2,3").y[:, 0], Z)


@pytest.mark.parametrize(
    ("heading", "x", "clock"),
    [
        ("fs,Time,re,im", F, np.cumsum(2 + 9 / F)),
        ("fs,Time,re,im", F, 3.0 * np.arange(11)),
        ("fs,Date,re,im", F, [f"2024-01-01 12:{i:02}" for i in range(11)]),
        ("fs,Time,re,im", 5 + 2.5 * np.arange(11), np.cumsum(2 + 9 / F)),
        ("w,T,re,im", np.cumsum(1 + JITTER[:11] ** 2), np.repeat([50, 30, 20], [7, 3, 1])),
    ],
)
def test_a_clock_beside_a_sweep_is_not_taken_for_x(heading, x, clock, read):
    content = columns(heading, x, clock, Z.real, Z.imag)
    with pytest.raises(ValueError, match="x may be column .* Name it with --x"):
        read(content)
    close(read(content, x=1).x, x)


@pytest.mark.parametrize("other", [np.arange(11), 20 + JITTER[:11], np.cumsum(JITTER[:11] ** 2), 0.5 * np.arange(11)])
def test_a_clock_beside_a_count_or_a_reading_is_x(other, read):
    close(read(columns("depth,time,re,im", other, 3.0 * np.arange(11), Z.real, Z.imag)).x, 3.0 * np.arange(11))


def test_a_spoiled_column_is_named_and_not_replaced(read):
    with pytest.raises(ValueError, match="line 2: expected a number.*'1.0 Hz'"):
        read(columns("f,time,re,im", [f"{f} Hz" for f in F], np.arange(11), Z.real, Z.imag))
    with pytest.raises(ValueError, match="line 2: expected a number.*'0-'"):
        read(columns("f,mag,phase (deg)", F, abs(Z), [f"{i}-" for i in range(11)]))
    bands = [f"{i % 4} GHz" for i in range(11)]
    close(read(columns("band (GHz),time,re,im", bands, np.arange(11), Z.real, Z.imag)).x, np.arange(11))


def test_the_angles_of_an_antenna_pattern_are_no_phases(read):
    theta = np.tile(np.arange(0, 101, 10.0), 2)
    phi = np.repeat([0, 90], 11)
    e = np.r_[Z, 2 * Z]
    heading = "Theta [deg.]  Phi   [deg.]  Abs(E   )[V/m   ]   Abs(Theta)[V/m   ]  Phase(Theta)[deg.]  "
    heading += "Abs(Phi  )[V/m   ]  Phase(Phi  )[deg.]  Ax.Ratio[      ]\n" + "-" * 150
    polar = (abs(e), np.angle(e, deg=True), abs(1 / e), np.angle(1 / e, deg=True))
    content = columns(heading, theta, phi, abs(e) + 1, *polar, abs(e), separator="     ")
    with pytest.raises(ValueError, match="x may be column 'Theta"):
        read(content)
    data = read(content, x="Theta [deg.]")
    assert data.names == ["Theta at Phi=0", "Phi at Phi=0", "Theta at Phi=90", "Phi at Phi=90"]
    close(data.y, np.c_[Z, 1 / Z, 2 * Z, 0.5 / Z])
    close(read(columns("Re(Theta),Im(Theta),Theta [deg]", Z.real, Z.imag, theta[:11])).x, theta[:11])
    close(read(columns("Angle (deg),re,im", theta[:11], Z.real, Z.imag)).x, theta[:11])
    close(read(columns("f,Angle (rad),Mag", F, np.angle(Z), abs(Z))).y[:, 0], Z)


@pytest.mark.parametrize(
    "content",
    [
        "Freq\tG'\tG\"\tTemp\tPhase\tEta'\tEta\"\nrad/s\tPa\tPa\t°C\t°\tPa-s\tPa-s"
        + columns("", F, Z.real, Z.imag, 25 + F / 1e7, separator="   "),
        "Freq\tG'\tG\"\tEta'\tEta\"" + columns("", F, Z.real, Z.imag, F, separator="   "),
        columns("Freq Re Im Mag Phase", F, Z.real, Z.imag, separator=" "),
        columns("Freq,A re,A im,B re,B im", F, Z.real, Z.imag),
        "".join(
            "{:>24}{:>24}{:>24}{:>24}\n".format(*row)
            for row in [("Bias", "Freq", "Re", "Im"), *(("", f, z.real, z.imag) for f, z in zip(F, Z, strict=True))]
        ),
    ],
    ids=["units", "half a pair", "spaces", "commas", "fixed width"],
)
def test_more_names_than_filled_columns(content, read):
    data = read(content)
    close(np.c_[data.x, data.y], np.c_[F, Z])


def test_a_row_of_rare_units_does_not_replace_the_names(read):
    data = read(columns("f,storage,loss\nHz,MPa,MPa", F, Z.real, Z.imag), form="ri")
    assert data.x_unit == "Hz" and "'storage MPa'" in data.notes[2]


def wrapped(values, width):
    return "".join(" ".join(f"{v:.6e}" for v in values[i : i + width]) + "\n" for i in range(0, len(values), width))


LISTS = {"FREQ": np.geomspace(1e3, 1e-2, 44), "ZR": JITTER, "ZI": JITTER[::-1]}


@pytest.mark.parametrize("flags", [{}, {"form": "ri"}, {"form": "ri", "x": 1, "columns": "2,3"}])
@pytest.mark.parametrize(
    "content",
    [
        "".join(
            f">{name} ROT=0 //44\n{wrapped(np.random.default_rng(0).permutation(v), 5)}" for name, v in LISTS.items()
        ),
        "".join(f"[{name}]\n{wrapped(values, 5)}" for name, values in LISTS.items()),
        "\n".join(wrapped(values, 3) for values in LISTS.values()),
        "f re im re im\n" + "".join(f"{f} {z.real} {z.imag}\n{z.imag} {z.real}\n" for f, z in zip(F, Z, strict=True)),
    ],
    ids=["counted", "titled", "bare", "records"],
)
def test_wrapped_numbers_are_no_table(content, flags, read):
    with pytest.raises(ValueError, match="wrapped over .* No flag can read that"):
        read(content, **flags)


def test_a_grid_on_another_sheet_is_not_taken_for_wrapped_numbers(read):
    content = workbook(
        Plate=(2.5 * np.arange(20).reshape(4, 5)).tolist(), Data=[["f", "re", "im"], [1, 2, 3], [2, 4, 5]]
    )
    assert list(read(content, "a.xlsx").y[:, 0]) == [2 + 3j, 4 + 5j]


def test_a_single_column_of_values_is_no_complex_number(read):
    with pytest.raises(ValueError, match="only one column.*No flag can read it"):
        read(columns("Frequency,Level", F, abs(Z)))
    for flags in ({}, {"form": "ri"}):
        with pytest.raises(ValueError, match="runs one way.*--columns 1,2"):
            read(columns("", F, abs(Z)), **flags)
    close(read(columns("", F, abs(Z)), form="ri", columns="1,2").y[:, 0], F + 1j * abs(Z))
    assert "runs one way" in read(columns("", Z.real, Z.imag), form="ri").notes[2]


@pytest.mark.parametrize("fill", [-999, -999.25, -9999, 99999.9, 9.91e37, -1e32])
def test_fill_values_are_gaps(fill, read):
    def spoiled(values, row):
        return np.where(np.arange(len(values)) == row, fill, values)

    one_part = read(columns("f,re,im", F, spoiled(Z.real / 10, 3), Z.imag / 10))
    polar = read(columns("f,mag,phase (deg)", F, spoiled(abs(Z), 3), spoiled(np.angle(Z, deg=True), 3)))
    array = read(saved(np.savez, f=F, z=spoiled(Z / 10, 3)), "a.npz")
    network = read(columns("# Hz S RI", F, spoiled(Z.real / 1e3, 3), Z.imag / 1e3, separator=" "), "a.s1p")
    citi = "CITIFILE A\nVAR FREQ MAG 11\nDATA S MAGANGLE\nSEG_LIST_BEGIN\nSEG 1 2 11\nSEG_LIST_END\n"
    trace = read(columns(f"{citi}BEGIN", abs(Z), spoiled(np.angle(Z, deg=True), 3)) + "END\n", "a.cti")
    block = read(columns("BEGIN A\n%F n11x n11y", F, spoiled(Z.real, 3), spoiled(Z.imag, 3)) + "END\n", "a.mdf")
    for data in (one_part, polar, array, network, trace, block):
        assert list(np.flatnonzero(np.isnan(data.y))) == [3]
        assert f"1 gap where the file has the fill value {fill:.9g}" in "\n".join(data.notes)
    padded = read(columns("f,re,im", *(np.r_[each, fill, fill] for each in (F / 1e3, Z.real, Z.imag))))
    close(np.c_[padded.x, padded.y], np.c_[F / 1e3, Z])


def test_fill_values_are_found_in_every_block_of_a_long_column(read):
    z = np.exp(0.01j * np.arange(40_000))
    rows = [0, 2**14 - 1, 2**14, 39_999]
    z[rows] = [-999, 999_999.999, np.float32(-999.9), -999_999_999]
    assert list(np.flatnonzero(np.isnan(read(saved(np.save, z), "a.npy").y))) == rows


def test_nines_that_lie_on_the_curve_are_data_and_x_has_no_gaps(read):
    ramp = np.arange(-1004.0, -993)
    close(read(columns("t,re,im", ramp, ramp, ramp)).y[:, 0], ramp * (1 + 1j), 0)
    close(read(columns("f,re,im", [9, 99, 999, 9999], [1, 2, 3, 4], [0, 1, 0, 1])).x, [9, 99, 999, 9999], 0)
    for level, is_gap in ((1090, False), (1110, True)):
        assert np.isnan(read(columns("t,I,Q", [1, 2, 3], [level, 999, level], [0, 1, 0])).y[1, 0]) == is_gap
    counts = np.r_[-2000, np.ones(5), -999, np.ones(4)]
    assert not np.isnan(read(columns("t,I,Q", ramp, counts, ramp)).y).any()
    assert np.isnan(read(columns("t,I,Q", ramp, np.where(counts == 1, 1.25, counts), ramp)).y).sum() == 1
    assert abs(read("# Hz S DB\n1 -999 0\n2 -999 0\n", "a.s1p").y).max() < 1e-40  # an ideal zero
    with pytest.raises(ValueError, match="line 3: the frequency is missing, or is a fill value"):
        read("# Hz S RI\n1 .5 0\n-999 -999 -999\n", "a.s1p")
    with pytest.raises(ValueError, match="line 13: x is a fill value"):
        read(columns("f,re,im", np.r_[F, 9.91e37], np.r_[Z.real, 1], np.r_[Z.imag, 1]))


@pytest.mark.parametrize(
    "order", [np.arange(44), np.arange(44).reshape(4, 11).T.ravel()], ids=["sweeps", "interleaved"]
)
@pytest.mark.parametrize("jitter", [0, 3e-4])
def test_a_setting_may_jitter_and_have_a_blank_cell(order, jitter, read):
    levels = np.repeat([2.5, 6, 10, 14], 11)
    kelvin = [*(levels + jitter * JITTER)[order]]
    kelvin[13] = ""
    clock = np.sort(1e4 * levels + JITTER)
    z = (np.tile(Z, 4) * levels)[order]
    field = 1000 + JITTER / 10
    data = read(
        columns("time,Field,Temperature (K),f,X',X''", clock, field, kelvin, np.tile(F, 4)[order], z.real, z.imag)
    )
    assert {name: list(values) for name, values in data.settings.items()} == {"Temperature": [2.5, 6, 10, 14]}
    close(data.y, Z[:, None] * [2.5, 6, 10, 14])


def test_a_reading_that_follows_a_setting_or_drifts_is_no_setting(read):
    cycle = np.repeat([1, 2, 3, 4], 11)
    sweeps = (np.tile(F, 4), np.tile(Z.real, 4), np.tile(Z.imag, 4))
    assert list(read(columns("volts,cycle,f,re,im", cycle + JITTER / 1e3, cycle, *sweeps)).settings) == ["cycle"]
    assert not read(columns("volts,f,re,im", np.arange(44) + JITTER, *sweeps)).settings


@pytest.mark.parametrize(("cell", "flags"), [("0,5", {}), (0.5, {"decimal": ","}), ("0.5", {})])
def test_a_number_that_a_workbook_stores_has_no_decimal_mark(cell, flags, read):
    content = workbook(A=[["f", "re", "im"], [1.001, 1.234, 2], [2, cell, 1e-20]])
    data = read(content, "a.xlsx", **flags)
    close(np.c_[data.x, data.y], [[1.001, 1.234 + 2j], [2, 0.5 + 1e-20j]], 0)


@pytest.mark.parametrize("cells", [["3+4i", "1+i", "i", "2.5-j", "-i"], ["i", "1", "-i", "-1", "i"]])
def test_a_spreadsheet_leaves_out_a_coefficient_of_one(cells, read):
    expected = [complex(cell.replace("i", "j")) for cell in cells]
    assert list(read(columns("f,Z", F[:5], cells)).y[:, 0]) == expected
    assert list(read(columns("Z", cells)).y[:, 0]) == expected
    assert read(columns("f,i", F[:5], cells)).names == ["i"]


def test_what_is_passed_over_is_named(read):
    runs = np.array([(Z,), (Z,)], [("z", object)])
    cells = np.array([Z, "a"], object)
    others = {"runs": runs, "cells": cells, "sparse": scipy.sparse.eye(3).tocsc(), "grid": np.ones((2, 3)), "who": "me"}
    note = read(saved(scipy.io.savemat, {"f": F, "z": Z, **others}), "a.mat").notes[-1]
    assert [name for name in others if name in note] == ["runs", "cells", "sparse", "grid"]
    with pytest.raises(ValueError, match=r"No flag reads runs \(a struct array"):
        read(saved(scipy.io.savemat, {"f": F, "runs": runs}), "a.mat")
    notes = read(saved(np.savez, f=F, z=Z, other=np.ones(3), objects=cells), "a.npz").notes
    assert notes[-2:] == ("left out: the arrays of length 3", "left out: objects (Python objects)")
    content = columns("Freq,Zreal,Zimag,ZrealDrCor,ZimagDrCor", F, Z.real, Z.imag, Z.imag, Z.real)
    assert read(content).notes[-1] == "left out: columns 'ZrealDrCor', 'ZimagDrCor'"
    close(read(content, columns="ZrealDrCor,ZimagDrCor", form="ri").y[:, 0], 1j * Z.conj())


@pytest.mark.parametrize(("step", "is_shifted"), [(100, True), (12_700, True), (12_900, False)])
def test_timestamps_that_float64_would_blur_are_shifted_exactly(step, is_shifted, read):
    stamps = 1_700_000_000_000_000_007 + step * np.arange(11)
    for data in (
        read(columns("time (ns),re,im", stamps.tolist(), Z.real, Z.imag)),
        read(columns("time;re;im", [f"{each:,}" for each in stamps.tolist()], Z.real, Z.imag, separator=";")),
        read(saved(np.savez, time=stamps, z=Z), "a.npz"),
    ):
        assert list(data.x) == list(stamps - stamps[0] if is_shifted else stamps.astype(float))
        assert (f"counted from {stamps[0]}" in "\n".join(data.notes)) == is_shifted


def test_nanoseconds_behind_a_decimal_point_or_in_a_date(read):
    close(read(columns("t,re,im", [f"1700000000.000000{i}01" for i in range(3)], F[:3], F[:3])).x, [0, 1e-7, 2e-7], 0)
    with pytest.raises(ValueError, match="read to a microsecond"):
        read(columns("t,re,im", [f"2024-01-01T00:00:00.000000{i}01" for i in range(3)], F[:3], F[:3]))
    assert (
        len(set(read(columns("t,re,im", [f"2024-01-01T00:00:0{i}.000000001" for i in range(3)], F[:3], F[:3])).x)) == 3
    )
