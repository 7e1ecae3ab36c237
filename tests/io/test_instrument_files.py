"""What instruments and simulators write is read with no flag, or refused with a flag that then works."""

import random
import re
import sys
import zipfile
from datetime import datetime

import numpy as np
import pandas
import pytest
import scipy.io
import skrf
from cases import close
from instrument_files import FILES, ONE_CURVE, SEVERAL_CURVES, F, W, Z, falling, rows, saved, sheet, workbook

import gpytorch_complex as gc
from gpytorch_complex.io import containers, text
from gpytorch_complex.io import rows as io_rows


@pytest.mark.parametrize("name", ONE_CURVE)
def test_one_curve(name, read):
    data = read(ONE_CURVE[name], name)
    close(data.x, F, 0)
    close(data.y, Z[:, None], 1e-12)


@pytest.mark.parametrize("name", SEVERAL_CURVES)
def test_several_curves_become_columns(name, read):
    content, settings = SEVERAL_CURVES[name]
    data = read(content, name)
    close(data.x, F, 0)
    close(data.y, np.c_[Z, W], 1e-12)
    assert len(set(data.names)) == 2 and data.settings.keys() == settings.keys()
    assert all(list(data.settings[key]) == pytest.approx(values, abs=0) for key, values in settings.items())


def test_curves_on_their_own_grids_have_gaps_and_two_settings_keep_their_order(read):
    data = read("f,re,im\n" + "".join(f"{f},{f},1\n" for f in [1, 2, 3, 4, 1.5, 2, 3, 5]))
    np.testing.assert_array_equal(data.y.real.T, [[1, np.nan, 2, 3, 4, np.nan], [np.nan, 1.5, 2, 3, np.nan, 5]])
    data = read(
        "a,f,b,re,im\n" + "".join(f"{a},{f},{b},{a},{b * f}\n" for a in (7, 5) for f in (1, 2, 3) for b in (1, 2))
    )
    assert {name: list(values) for name, values in data.settings.items()} == {"a": [7, 7, 5, 5], "b": [1, 2, 1, 2]}
    close(data.y, data.settings["a"] + 1j * data.settings["b"] * data.x[:, None], 0)
    ragged = read("f,A re,A im,f,B re,B im\n1,1,0,2,5,0\n2,2,0,3,6,0\n3,3,0,,,\n")
    np.testing.assert_array_equal(ragged.y.real.T, [[1, 2, 3], [np.nan, 5, 6]])


def test_a_setting_that_alternates_is_not_missed_by_the_sample(read):
    data = read("f,bias,re,im\n" + "".join(f"{i // 2},{i % 2},{i},1\n" for i in range(600)))
    close(data.y.real, np.arange(600).reshape(300, 2), 0)


def test_an_array_of_one_column_keeps_its_name(read):
    data = read(saved(np.save, Z), "a.npy")
    assert data.names == ["y1"] and list(data.x) == list(range(5)) and list(data.y[:, 0]) == list(Z)


@pytest.mark.parametrize(
    "x",
    [
        [1, 2, 3, 4, 5, 6, 5, 6, 7, 8, 9],
        [1, 1, 2, 2, 3, 3],
        [1, 2, 3, 4, 3, 2, 1],
        [2, 4, 1, 3],
        [20, 19, 22, 23, 30, 21, 24, 25, 26],
        list(np.random.default_rng(0).permutation(300)),
    ],
    ids=["segments", "repeats", "there and back", "unsorted", "lone first point", "shuffled"],
)
def test_what_stays_one_curve(x, read):
    data = read("f,range,re,im\n" + "".join(f"{f},{i // 6},{i},1\n" for i, f in enumerate(x)))
    assert list(data.x) == x and list(data.y[:, 0].real) == list(range(len(x)))


def test_zeros_units_and_signs_are_accounted_for(read):
    content = "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\tRe(Y)/Ohm-1\tIm(Y)/Ohm-1\tRe(Zce)/Ohm\t-Im(Zce)/Ohm\n"
    content += "0\t0\t0\t0\t0\t0\t0\n" * 2 + falling("{f}\t{re}\t{neg}\t{y.real}\t{y.imag}\t0\t0")
    data = read(content)
    close(data.y, np.c_[Z, 1 / Z], 0)
    notes = "\n".join(data.notes)
    assert data.names == ["Z", "Y"] and "in Hz" in notes and "'-Im(Z)/Ohm' with its sign turned" in notes
    assert "Zce: left out" in notes and "2 rows at rest" in notes
    assert read(content, columns=["Z", "Zce"]).names == ["Z", "Zce"]
    assert list(read("f,re,im\n0,0,0\n1,1,2\n2,3,4\n").x) == [0, 1, 2]  # a high-pass at DC


def test_a_sheet_keeps_its_dates(read):
    days = [datetime(2024, 2, 1), datetime(2024, 2, 13, 6)]
    data = read(workbook(Tide=[["date", "u re", "u im"], *zip(days, [1, 2], ["3", None], strict=True)]), "a.xlsx")
    assert list(data.x) == [1706745600, 1707804000] and data.y[0, 0] == 1 + 3j and np.isnan(data.y[1, 0])


ADVICE = [
    ("a.csv", rows("{f},{re},{im}"), {}, "--form", {"form": "ri"}),
    ("a.csv", "Pt,time,u,v\n" + rows("{i},{f},{re},{im}"), {}, "--form", {"form": "ri"}),
    (
        "a.csv",
        rows("{i},{f},{re},{im}"),
        {"form": "ri"},
        "--x 1 --columns 2,3",
        {"form": "ri", "x": 2, "columns": "3,4"},
    ),
    ("a.csv", rows("{f},0,0,{re},{im}"), {"form": "ri"}, "--columns", {"form": "ri", "x": 1, "columns": "4,5"}),
    ("a.csv", "f,a,b,c\n" + rows("{f},1{i},{re},{im}"), {"form": "ri"}, "--columns", {"form": "ri", "columns": "b,c"}),
    (
        "a.csv",
        "f,gain dB,gain phase\n" + rows("{f},{db},{deg}"),
        {"form": "ma-deg"},
        "db-deg, db-rad",
        {"form": "db-deg"},
    ),
    ("a.csv", "f,re,im\n" + rows("{f},{re},{im}"), {"form": "db-deg", "columns": "2,3"}, "one of ri", {"form": "ri"}),
    (
        "a.csv",
        "f,mag,phase (deg)\n" + rows("{f},{db},{deg}") + "6e3,-1,0",
        {},
        "--columns 2,3 --form db-deg",
        {"form": "db-deg", "columns": "2,3"},
    ),
    ("a.csv", "f,re,b\n" + rows("{f},{re},{im}"), {"columns": "re,b"}, "one of ri", {"columns": "re,b", "form": "ri"}),
    ("a.csv", "f,re,im\n" + rows("{f},{re},{im}") + "f (kHz),re,im\n1,2,3\n2,3,4\n", {}, "--table 1", {"table": 1}),
    (
        "a.csv",
        "run one\n1,2,3\n2,3,4\nrun two\n" + rows("{f},{re},{im}"),
        {"form": "ri"},
        "--table 2",
        {"form": "ri", "table": 2},
    ),
    ("a.npy", saved(np.save, np.c_[F, Z]), {}, "--x 1", {"x": 1}),
    ("a.npy", saved(np.save, np.c_[Z.real, Z.imag, F]), {"x": 3}, "--form", {"x": 3, "form": "ri"}),
    ("a.npz", saved(np.savez, a=F, b=2 * F, z=Z), {}, "'a' or 'b'.*--x", {"x": "a"}),
    ("a.xlsx", workbook(A=sheet(W), B=sheet(Z)), {"table": "C"}, "--table 2 \\(sheet 'B'", {"table": "B"}),
]


@pytest.mark.parametrize(("name", "content", "given", "advice", "followed"), ADVICE, ids=range(len(ADVICE)))
def test_the_advice_of_a_refusal_works(name, content, given, advice, followed, read):
    with pytest.raises(ValueError, match=advice):
        read(content, name, **given)
    data = read(content, name, **followed)
    close(np.c_[data.x, data.y][:5], np.c_[F, Z], 1e-12)


@pytest.mark.parametrize("options", [{"form": "ma-deg"}, {"form": "ri", "columns": "im,re"}])
def test_flags_do_not_override_headings(options, read):
    close(read("Index,f,re,im\n" + rows("{i},{f},{re},{im}"), **options).y[:, 0], Z, 0)
    close(read("f,|Z|,Phase (deg)\n" + rows("{f},{mag},{deg}"), form="db-rad").y[:, 0], Z)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "f,re,im\n1,2,3\nERR,ERR,ERR\n3,4,5\n", "line 3: expected a number"),
        ("a.csv", "f,re,im\nx,y,3\n2,3,4\n3,4,5\n", "line 2: expected a number"),
        ("a.csv", "f,re,im\n1,2,3\n2,3,4\n3;4;5\n4,5,6\n5,6,7\n", "line 4: expected a number"),
        ("a.csv", 'f,re,im,note\n1,2,3,"open\n2,3,4,\n3,4,5,\n', "line 2: a quotation mark"),
        ("a.csv", "f,Z' (kOhm),Z'' (Ohm)\n1,2,3\n2,3,4\n", "different units"),
        ("a.csv", "f,Real [mV],Imag [V]\n1,2,3\n2,3,4\n", "different units"),
        ("a.cti", FILES["trace.cti"][:-4], "line 13: this BEGIN has no END"),
        ("a.cti", FILES["trace.cti"].replace("MAG 5", "MAG 6"), "line 6: expected 6 numbers"),
        ("a.mdf", FILES["block.mdf"].replace("\n100.0", "\n100.0 1"), "line 1: the block has 16 numbers"),
        ("a.mdf", FILES["block.mdf"].replace("\n100.0", "\nlost"), "line 6: expected a number"),
        ("a.mat", b"MATLAB 7.3".ljust(124) + b"\0\2IM", "save.*-v7"),
    ],
    ids=range(11),
)
def test_what_is_spoiled_is_not_passed_over(name, content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, name)


@pytest.mark.parametrize("ports", [1, 2, 3])
def test_citi_and_mdif_networks_agree_with_scikit_rf(ports, read, tmp_path):
    s = np.random.default_rng(0).standard_normal((5, ports, ports, 2)) @ [0.1, 0.1j]
    network = skrf.Network(f=F, s=s, z0=75, f_unit="MHz", name="a", params={"v": 1})
    skrf.networkSet.NetworkSet([network]).write_mdif(str(tmp_path / "a.mdf"))
    entries = [(i, j) for j in range(ports) for i in range(ports)]
    citi = "CITIFILE A.01.00\nNAME A\nVAR FREQ MAG 5\n" + "".join(f"DATA S[{i + 1},{j + 1}] RI\n" for i, j in entries)
    citi += (
        "".join(f"DATA PORTZ[{i + 1}] RI\n" for i in range(ports)) + f"VAR_LIST_BEGIN\n{rows('{f}e6')}VAR_LIST_END\n"
    )
    citi += "".join(f"BEGIN\n{rows('{re},{im}', z)}END\n" for z in [*(s[:, i, j] for i, j in entries), *network.z0.T])
    for data in (gc.io.read(tmp_path / "a.mdf"), read(citi, "a.cti")):
        close(data.x, network.f)
        close(data.y, s.reshape(5, -1))
        close(data.ports.z0, network.z0)
    close(skrf.io.Citi(str(tmp_path / "a.cti")).networks[0].s, s)
    close(read(citi, "a.cti", columns=f"S{ports}1").y[:, 0], s[:, -1, 0])


def test_a_missing_library_is_named_with_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"openpyxl.*gpytorch_complex\[xlsx\]"):
        read(FILES["book.xlsx"], "a.xlsx")


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.xlsx"])
def test_the_limit_is_on_the_unpacked_size(name, read, monkeypatch):
    f = np.arange(1.0, 1001)
    z = np.ones(1000, complex)
    content = {
        "a.npz": lambda: saved(np.savez_compressed, f=f, z=z),
        "a.mat": lambda: saved(scipy.io.savemat, {"cell": {"f": f, "z": z}}, do_compression=True),
        "a.xlsx": lambda: workbook(A=[["f", "re", "im", "note"], *([x, 1, 0, "fine"] for x in f)]),
    }[name]()
    assert len(read(content, name).x) == 1000 and len(content) < 23_000
    for module in (text, containers):
        monkeypatch.setattr(module, "LARGEST_FILE", 23_000)
    with pytest.raises(ValueError, match="unpacks to, is larger than the limit"):
        read(content, name)


def test_a_matlab_file_that_crashes_scipy_is_only_refused(read):
    content = bytearray(saved(scipy.io.savemat, {"f": F, "z": Z}))
    content[145] |= 8  # f claims an imaginary part, and the next variable is taken for it
    with pytest.raises(ValueError, match="a.mat: it is damaged"):
        read(bytes(content), "a.mat")


def test_an_archive_is_not_unpickled(read, tmp_path):
    class Toucher:
        def __reduce__(self):
            return zipfile.ZipFile, (str(tmp_path / "marker"), "w")

    with pytest.raises(ValueError, match="no rows of numbers"):
        read(saved(np.savez, z=np.array([Toucher(), Toucher()])), "a.npz")
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(
    "pattern",
    ["{0},{1},{2}", "{0} {1}  {2}", "\t{0}\t{1}\t{2}\tok\t", "{3};{4};{5}", '"{0}","{1}","{2}"', "{0},{6},{2}"],
)
def test_long_runs_read_as_single_rows_do(pattern, read, monkeypatch):
    table = np.c_[np.arange(1, 301) / 8, np.random.default_rng(0).standard_normal((300, 2))].tolist()
    cells = [
        [*row, *(str(v).replace(".", ",") for v in row), "" if i % 7 == 3 else row[1]] for i, row in enumerate(table)
    ]
    lines = [pattern.format(*["f", "re", "im"] * 2, "re"), *(pattern.format(*row) for row in cells)]
    lines[100:100] = ["", "# halfway"]
    content = "\n".join(lines)
    plain = read(content)
    parsed = []
    monkeypatch.setattr(text, "_MAX_BYTES_COPIED", 2000)
    monkeypatch.setattr(io_rows, "MAX_RUN_BYTES", 2000)
    monkeypatch.setattr(io_rows, "MIN_RUN_BYTES", 500)
    monkeypatch.setattr(
        pandas, "read_csv", lambda *a, f=pandas.read_csv, **k: parsed.append(found := f(*a, **k)) or found
    )
    fast = read(content)
    assert sum(map(len, parsed)) > 200 and list(plain.x) == [row[0] for row in table]
    np.testing.assert_array_equal(np.c_[fast.x, fast.y], np.c_[plain.x, plain.y])
    for spoiled, message in (("inf", "a value is infinite"), ("1x", "expected a number")):
        lines[250] = pattern.format(*[31, 1, spoiled] * 2, 1)
        with pytest.raises(ValueError, match=f"line 251: {message}"):
            read("\n".join(lines))


TOUCHSTONE = {
    "a.s2p": "# MHz H RI R 50\n" + rows("{f} {re} {im} 1 0 -1 0 {im} {re}"),
    "a.ts": "[Version] 2.0\n# S MA\n[Number of Ports] 2\n[Number of Frequencies] 5\n[Reference] 50\n75\n"
    "[Matrix Format] Lower\n[Mixed-Mode Order] C1,2 D1,2\n[Network Data]\n"
    + rows("{f} {mag} {deg} 1 0 0.5 0")
    + "[End]\n",
}


def damaged(content, rng):
    content = bytearray(content if isinstance(content, bytes) else content.encode())
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(content) + 1)
        length = rng.choice([1, 1, 1, 4, 30, 10**6])
        junk = [b"", b"", b"\n", b'"', b",", b"\t", b" ", b"9" * 400, b"1e999", b"nan", b"#", b"=", b"0", b"(", b"-"]
        junk += [rng.randbytes(1), content[rng.randrange(len(content) + 1) :][:40]]
        content[at : at + length * rng.randint(0, 1)] = rng.choice(junk)
    return bytes(content)


@pytest.mark.parametrize("name", FILES | TOUCHSTONE)
def test_a_damaged_file_is_read_or_gives_a_value_error_that_names_the_place(name, read):
    rng = random.Random(name)
    for _ in range(3 if name.endswith(".mat") else 12):  # each starts a process
        try:
            data = read(damaged((FILES | TOUCHSTONE)[name], rng), name, **rng.choice([{}, {}, {"form": "ri"}]))
        except ValueError as error:
            assert re.search(rf"{re.escape(name)}(, line \d+)?: \S", str(error))
        else:
            assert data.y.shape == (len(data.x), len(data.names)) and np.isfinite(data.x).all()
            assert not np.isinf(data.y).any()
