"""Files as people save them read as the clean one does, and what is ambiguous or broken is named."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import skrf
from cases import close

import gpytorch_complex as gc
from gpytorch_complex.io import text as io_text

X = np.array([1.5, 2.25, 3.0, 1250.5])
Y = np.array([0.5 - 0.25j, -0.125 + 2j, -1.5e-3 - 1j, 0.75 + 0.0625j])
ROWS = [[str(x), str(y.real), str(y.imag)] for x, y in zip(X, Y, strict=True)]


def table(heading="freq,re,im", *columns, separator=","):
    rows = [map(str, row) for row in zip(*columns, strict=True)] if columns else ROWS
    return "\n".join([heading.replace(",", separator), *(separator.join(row) for row in rows)]) + "\n"


def touchstone(separator=" ", rows=ROWS):
    return "! 25 °C\n# Hz S RI R 50\n" + "".join(separator.join(row) + "\n" for row in rows)


def with_rows(text, change):
    lines = text.splitlines()
    return "\n".join(lines[:-4] + change(lines[-4:])) + "\n"


SAVED = {
    "plain": lambda make: make(),
    "byte-order mark": lambda make: make().encode("utf-8-sig"),
    "utf-16": lambda make: make().encode("utf-16"),
    "utf-16 unmarked": lambda make: make().encode("utf-16-be"),
    "code page": lambda make: ("Messung bei 25 °C\n" + make()).encode("cp1252"),
    "windows": lambda make: make().replace("\n", "\r\n"),
    "old mac": lambda make: make().replace("\n", "\r"),
    "tabs": lambda make: make(separator="\t"),
    "spaces": lambda make: make(separator="   "),
    "commas": lambda make: make(separator=", "),
    "semicolons": lambda make: make(separator=";"),
    "decimal commas": lambda make: make(separator=";").replace(".", ","),
    "decimal commas and spaces": lambda make: make(separator=" ").replace(".", ","),
    "title": lambda make: "Sweep 7\nPoints,4\n\n" + make(),
    "dated title": lambda make: "Sweep 7\n2024-01-01\nby hand\n" + make(separator=";"),
    "blank rows": lambda make: with_rows(make(separator=";"), lambda rows: [rows[0], "", ";;", *rows[1:], ""]),
    "remarks": lambda make: with_rows(make(separator=";"), lambda rows: [row + ";ok" for row in rows]),
    "last separator": lambda make: with_rows(make(separator=";"), lambda rows: [row + ";" for row in rows]),
    "unicode minus": lambda make: make().replace("-", "\u2212"),
    "falling": lambda make: with_rows(make(), lambda rows: rows[::-1]),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(("make", "name"), [(table, "data.csv"), (touchstone, "my device.S1P")])
def test_a_file_as_people_save_it(saved, make, name, read):
    data = read(SAVED[saved](make), name)
    close(data.x, X, 0)
    close(data.y, Y[:, None], 0)


DEGREES = np.angle(Y, deg=True)
DECIBELS = 20 * np.log10(abs(Y))


@pytest.mark.parametrize(
    ("heading", "columns", "name"),
    [
        ("time,Q,I", (X, Y.imag, Y.real), "y"),
        ("Frequency (Hz),Z' (Ohm),-Z'' (Ohm)", (X, Y.real, -Y.imag), "Z"),
        ("f,Z',Z\"", (X, Y.real, Y.imag), "Z"),
        (
            "freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm,|Z|/Ohm,Phase(Z)/deg,time/s,<I>/mA",
            (X, Y.real, -Y.imag, abs(Y), DEGREES, X**2, X),
            "Z",
        ),
        ("Pt,Freq,Zreal,Zimag,Zmod,Zphz", (range(4), X, Y.real, Y.imag, abs(Y), DEGREES), "Z"),
        ("Freq(Hz),S21(DB),S21(DEG)", (X, DECIBELS, DEGREES), "S21"),
        ("f,Magnitude,Phase (rad),Temperature", (X, abs(Y), np.angle(Y), X + 20), "y"),
        ("f,Gain [dB],-Phase [°]", (X, DECIBELS, -DEGREES), "Gain"),
        ("# freq,ReS11,ImS11", (X, Y.real, Y.imag), "S11"),
        ("f,mag,phase\nHz,dB,deg", (X, DECIBELS, DEGREES), "y"),
        ("t,signal", (X, Y), "signal"),
        ("t,signal", (X, [f"{y.real} {y.imag:+}i" for y in Y]), "signal"),
    ],
)
def test_headings_say_what_the_columns_are(heading, columns, name, read):
    data = read(table(heading, *columns))
    close(data.x, X, 0)
    close(data.y, Y[:, None], 1e-12)
    assert data.names == [name]


def test_several_columns_gaps_and_flags(read):
    gappy = ["", *Y.real[1:3], "NaN"]
    data = read(table("f (GHz),S11 re,S21 re,S11 im,S21 im", X, Y.real, gappy, Y.imag, Y.imag))
    assert (data.names, data.x_unit) == (["S11", "S21"], "GHz")
    assert np.isnan(data.y).tolist() == [[False, True], [False, False], [False, False], [False, True]]
    close(read(table("", X, abs(Y), DEGREES), form="ma-deg").y[:, 0], Y)
    named = read(table("v,day,u,depth", Y.imag, X, Y.real, -X), x="day", columns=["u,1"], form="ri")
    close(np.c_[named.x, named.y], np.c_[X, Y])
    close(read(table("I,Q", Y.real, Y.imag)).x, range(4))
    close(read('f,re,im\n"1,000",1,2\n"2,000",3,4\n', decimal=".").x, [1000, 2000])
    assert np.isnan(read(touchstone(rows=[ROWS[0], ["2", "NaN", "NaN"]]), "a.s1p").y[:, 0]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (["2024-02-01 00:00", "2024-02-13T06:00:00"], {}),
        (["2024-02-01T01:00+01:00", "2024-02-13T06:00Z"], {}),
        (["01.02.2024", "13.02.2024 06:00"], {}),
        (["01/02/2024", "13/02/2024 6:00"], {}),
        (["2/1/24 12:00 AM", "2/13/24 6:00 AM"], {"day_first": False}),
    ],
)
def test_dates_are_seconds(dates, options, read):
    close(read(table("date,re,im", dates, [1, 2], [3, 4]), **options).x, [1706745600, 1707804000], 0)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (table(""), "a.csv", "line 2: no heading says.*--form"),
        (table("f,mag,phase"), "a.csv", "line 1: .*do not state their form or unit"),
        (table("f,mag,phase (deg)"), "a.csv", "line 3: a magnitude is negative"),
        (table("f,re,temperature"), "a.csv", "line 1: column 2 .*no partner"),
        (table("a,b,re,im", X, X**2, Y.real, Y.imag), "a.csv", "x may be column 'a' or 'b'.*--x"),
        (table().replace("-0.125", "1.2.3"), "a.csv", "line 3: expected a number.*'1.2.3'"),
        (table().replace("0.5,", "#DIV/0!,", 1), "a.csv", "line 2: expected a number"),
        (table().replace("-0.125", "-0,125"), "a.csv", "line 3: this row has 4 cells"),
        (table().replace("2.25", ""), "a.csv", "line 3: x is missing"),
        (table().replace("2.0", "inf"), "a.csv", "line 3: a value is infinite"),
        ("f;re;im\n1,000;1;2\n2,000;3;4\n", "a.csv", "line 2: .*decimals or thousands"),
        ("date,re,im\n01/02/2024,1,2\n02/02/2024,3,4\n", "a.csv", "line 2: .*--day-first"),
        ("", "a.csv", "no rows of numbers"),
        (b"PK\x03\x04", "a.ods", "Save the sheet as CSV"),
        (touchstone().replace("-0.125", "oops"), "a.s1p", "line 4: expected a number.*'oops'"),
        (touchstone().replace(" -0.125", ""), "a.s1p", "line 4: expected 3 numbers"),
        (touchstone().replace(" 0.0625", ""), "a.s1p", "line 6: the last row lacks 1"),
        (touchstone().replace("RI", "XY"), "a.s1p", "line 2: XY is no option"),
        (touchstone(), "a.s2p", "lacks 6 of its 9 numbers"),
        (touchstone(rows=[]), "a.s1p", "no rows"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(content, name, message, read):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(content, name)


@pytest.mark.parametrize("path", sorted(Path(skrf.__file__).parent.glob("data/*.s?p")), ids=lambda path: path.name)
def test_scikit_rfs_own_files(path):
    data = gc.io.read(path)
    network = skrf.Network(str(path))
    close(data.x, network.f, 0)
    close(data.y, network.s.reshape(len(data.x), -1), 0)
    close(data.ports.z0, network.z0, 0)


@pytest.mark.parametrize("ports", [1, 2, 3, 5])
@pytest.mark.parametrize("options", [{"form": "db"}, {"version": "2.0", "form": "ma"}, {"parameter": "Z"}])
def test_every_kind_of_touchstone_file(ports, options, read, tmp_path):
    s = np.random.default_rng(0).standard_normal((4, ports, ports, 2)) @ [0.1, 0.1j]
    z0 = 25.0 * np.arange(1, ports + 1) if "version" in options else 75
    content = skrf.Network(f=X, s=s, z0=z0, f_unit="MHz").write_touchstone("a", return_string=True, **options)
    data = read(content, "a.ts" if "version" in options else f"a.s{ports}p")
    close(data.x, 1e6 * X)
    close(data.y, s.reshape(4, -1))
    close(data.ports.z0, np.broadcast_to(z0, (4, ports)))


@pytest.mark.parametrize("noise", ["", "1 2.5 0.5 30 0.2\n2 2.7 0.4 60 0.2\n"])
def test_a_second_segment_is_kept_and_a_noise_block_is_not(noise, read):
    hertz = [1, 2, 3, 2.5, 3.5]
    data = read("# Hz S RI R 50\n" + "".join(f"{f} {f} 0 0.21 0 0.12 0 0 {f}\n" for f in hertz) + noise, "a.s2p")
    close(data.x, hertz, 0)
    close(data.y, [[f, 0.12, 0.21, 1j * f] for f in hertz], 0)


@pytest.mark.parametrize("name", ["a.s2p", "a.npy", "a.ntwk"])
def test_nothing_is_unpickled(name, read, tmp_path):
    class Toucher:
        def __reduce__(self):
            return Path.touch, (tmp_path / "marker",)

    with pytest.raises(ValueError, match=name):
        read(pickle.dumps(Toucher()), name)
    assert not (tmp_path / "marker").exists()


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(io_text.LARGEST_FILE + 1)
    with pytest.raises(ValueError, match="larger than the limit of 256 MiB"):
        gc.io.read(tmp_path / "huge.csv")


# A series 30 ohms, then 80 ohms to ground, and a source that makes it non-reciprocal.
IMPEDANCES = np.array([[110, 80], [95 + 20j, 80]])
(A, B), (C, D) = IMPEDANCES
PARAMETERS = {
    "Z": (IMPEDANCES, [[1, 1], [1, 1]]),
    "Y": (np.linalg.inv(IMPEDANCES), [[-1, -1], [-1, -1]]),
    "H": (np.array([[A * D - B * C, B], [-C, 1]]) / D, [[1, 0], [0, -1]]),
    "G": (np.array([[1, -B], [C, A * D - B * C]]) / A, [[-1, 0], [0, 1]]),
}
VERSION_2 = "[Version] 2.0\n# GHz {} RI\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n[Number of Frequencies] 2\n"


@pytest.mark.parametrize("parameter", PARAMETERS)
@pytest.mark.parametrize("version", [1, 2])
def test_other_parameters_follow_circuit_theory(parameter, version, read):
    matrix, powers_of_ohms = PARAMETERS[parameter]
    references = np.array([75.0, 75.0] if version == 1 else [75.0, 25.0])
    head = f"# GHz {parameter} RI R 75\n"
    if version == 1:
        matrix = matrix / 75.0 ** np.array(powers_of_ohms)
    else:
        head = VERSION_2.format(parameter) + "[Reference] 75 25\n[Network Data]\n"
    row = " ".join(f"{entry.real} {entry.imag}" for entry in matrix.T.flat)
    z = IMPEDANCES / np.sqrt(np.outer(references, references))
    close(read(f"{head}1 {row}\n2 {row}\n", "a.s2p").y[1], ((z - np.eye(2)) @ np.linalg.inv(z + np.eye(2))).ravel())


@pytest.mark.parametrize("half", ["Lower", "Upper"])
def test_half_a_two_port_keeps_its_transmission(half, read):
    content = (
        VERSION_2.format("S") + f"[Matrix Format] {half}\n[Network Data]\n1 .1 0 .7 .2 .3 0\n2 .1 0 .7 .2 .3 0\n[End]"
    )
    close(read(content, "a.ts").y, [[0.1, 0.7 + 0.2j, 0.7 + 0.2j, 0.3]] * 2, 0)
    with pytest.raises(ValueError, match="line 9: it states 3 frequencies, but has 2"):
        read(content.replace("cies] 2", "cies] 3"), "a.ts")


@pytest.mark.parametrize(
    ("options", "hertz", "s", "z0"),
    [
        ("RI S R 75 kHz", 1e3, 0.5 + 90j, 75),
        ("", 1e9, 0.5j, 50),
        ("r 25 mhz", 1e6, 0.5j, 25),
        ("DB", 1e9, 10**0.025 * 1j, 50),
    ],
)
def test_options_come_in_any_order_or_not_at_all(options, hertz, s, z0, read):
    data = read(f"# {options}\n1 .5 90\n2 .5 90\n", "a.s1p")
    assert (data.x[0], data.y[0, 0], data.ports.z0[0, 0]) == (hertz, pytest.approx(s), z0)
