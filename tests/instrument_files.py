"""Made-up files in the layouts of instruments and simulators. Each holds the curve Z at F, or several like it."""

import io

import numpy as np
import openpyxl
import scipy.io

F = np.array([1.0, 10.0, 100.0, 1000.0, 5000.0])
Z = np.array([29 - 2j, 20.5 - 8j, 12 - 5.25j, 10 - 1j, 9.5 + 0.5j])
W = 1j * Z.conj()
SWEEP = np.logspace(0, 5, 11)
SWEPT_Z = 40 + 900 / (1 + 1j * SWEEP / 300)


def columns(heading, *values, separator=","):
    return "\n".join([heading, *(separator.join(map(str, row)) for row in zip(*values, strict=True))]) + "\n"


def following_advice(flags):
    words = flags.split()
    return {flag.removeprefix("--"): value for flag, value in zip(words[::2], words[1::2], strict=True)}


def rows(pattern, z=Z, order=slice(None), **more):
    lines = []
    for i, (f, value) in enumerate(zip(F[order], z[order], strict=True)):
        parts = {"re": value.real, "im": value.imag, "neg": -value.imag, "mag": abs(value), "z": value}
        parts |= {"db": 20 * np.log10(abs(value)), "deg": np.angle(value, deg=True), "y": 1 / value}
        lines.append(pattern.format(i=i, f=f, **parts, **more) + "\n")
    return "".join(lines)


def falling(pattern, z=Z, **more):
    return rows(pattern, z, slice(None, None, -1), **more)


def saved(write, *args, **kwargs):
    file = io.BytesIO()
    write(file, *args, **kwargs)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    return saved(book.save)


def sheet(z):
    return [["Cell 7"], [], [None, "f (Hz)", "Z' (Ω)", "−Z'' (Ω)"], *zip([None] * 5, F, z.real, -z.imag, strict=True)]


OPEN_CIRCUIT = "OCV\tTABLE\t9\n\tPt\tT\tVf\tOver\n\t#\ts\tV vs. Ref.\tbits\n" + "\t0\t0.5\t0.3\t...\n" * 9
SPECTRUM = "SCAN\tTABLE\n\tPt\tTime\tFreq\tZreal\tZimag\tZmod\tZphz\n\t#\ts\tHz\tohm\tohm\tohm\t°\n"
SPECTRUM += falling("\t{i}\t{i}.5\t{f}\t{re}\t{im}\t{mag}\t{deg}")
PAGE = "AC Analysis  Mon Jan  1 10:00:00  2024\n-----\nIndex   frequency       v(out)\n-----\n"
PRINTED = "{i}\t{f:e}\t{re:e},\t{im:e}\t"
CITI = "CITIFILE A.01.00\n#NA VERSION 1\nNAME DATA\n"
F_LIST = "VAR_LIST_BEGIN\n" + rows("{f}") + "VAR_LIST_END\n"

ONE_CURVE = {
    "tables.dta": ("TAG\tEIS\nVDC\tPOTEN\t0.1\tF\n" + OPEN_CIRCUIT + SPECTRUM + OPEN_CIRCUIT).encode("cp1252"),
    "quoted.z": '"Data"\n0,2,0,1,0.1,5000\n5\n"  Freq (Hz)  Ampl  Time(Sec)  Z\'(a)   Z\'\'(b)  Err"\n'
    + falling("{f},0,{i},{re},{im},0"),
    "remarks.z": "  Freq(Hz)\tAmpl\tZ'(a)\tZ''(b)\nEnd Comments\n" + falling("{f}\t0.01\t{re}\t{im}"),
    "wordy remark.txt": "Freq Zre Zimg\nmeasured by hand\n" + rows("{f} {re} {im}"),
    "count.p00": " f/Hz\t Z'/Ohm\t -Z''/Ohm\t time/s\n 5\n" + falling(" {f}\t {re}\t {neg}\t {i}"),
    "count.csv": "f,re,im\n5,,\n" + rows("{f},{re},{im}"),
    "inches.txt": "Feb. 20, 2020 15:55:08\nAmplitude (V) = 0.025\n\nFreq/Hz, Z'/ohm, Z\"/ohm, Z/ohm, Phase/deg\n\n"
    + falling("{f}, {re}, {im}, {mag}, {deg}"),
    "rest.par": "<Segment1>\nType=2\nDefinition=Segment #, E(V), Frequency(Hz), Z Real, Z Imag, Z2 Real, Z2 Imag, 0\n"
    + "0,3.5,0,0,0,0,0\n" * 7
    + falling("1,3.5,{f},{re},{im},0,0")
    + "</Segment1>\n",
    "one rest row.txt": "Frequency\tZre\tZim\n0\t0\t0\n" + falling("{f}\t{re}\t{im}"),
    "speaker.frd": "* Speaker 2\n* Freq(Hz) SPL Phase(degrees)\n" + rows("{f} {db} {deg}"),
    "spaced heading.csv": "% Freq Hz Real Imag\n" + rows("{f},{re},{im}"),
    "modulus.txt": "Number  Frequency/Hz  Impedance/Ohm  Phase/deg  Quality\n" + rows("{i}  {f}  {mag}  {deg}  0.9"),
    "bias first.csv": "f,Bias (V),Phase (deg),Magnitude\n" + rows("{f},0.5,{deg},{mag}"),
    "some notes.txt": "f re im note\n"
    + rows("{f} {re} {im} ok", order=slice(2))
    + "# range changed here\n"
    + rows("{f} {re} {im}", order=slice(2, 5)),
    "traces.csv": "Frequency (Hz);Trace 1: Z: Magnitude (Ω);Trace 2: Z: Phase (°)\n" + rows("{f};{mag};{deg}"),
    "commas in names.csv": "Freq [Hz],re(S(1,1)),im(S(1,1))\n" + rows("{f},{re},{im}"),
    "analyser.csv": '!CSV A.01.01\n\nBEGIN CH1_DATA\nFreq(Hz),"A,1"(REAL),"A,1"(IMAG)\n'
    + rows("{f},{re},{im}")
    + "END\n",
    "polar.txt": ("Freq.\tV(out)\n" + rows("{f:e}\t({db:.15e}dB,{deg:.15e}°)")).encode("cp1252"),
    "cartesian.txt": "Freq.\tV(out)\n" + rows("{f:e}\t{re:e},{im:e}"),
    "pages.txt": PAGE + rows(PRINTED, order=slice(3)) + "\f\n" + PAGE + rows(PRINTED, order=slice(3, 5)),
    "complex frequency.txt": PAGE + rows("{i}\t{f:e},\t0.000000e+00\t{re:e},\t{im:e}\t"),
    "comment within.txt": "f re im\n"
    + rows("{f} {re} {im}").replace("100.0", "# time drift noted\n# gain=2\n100.0", 1),
    "trace.cti": f"{CITI}VAR FREQ MAG 5\nDATA S[1,1] DBANGLE\n{F_LIST}BEGIN\n{rows('{db},{deg}')}END\n",
    "segments.cti": f"{CITI}VAR FREQ MAG 5\nDATA S RI\nSEG_LIST_BEGIN\nSEG 1 10 2\nSEG 100 1000 2\nSEG 5000 5000 1\n"
    f"SEG_LIST_END\nBEGIN\n{rows('{re},{im}')}END\n",
    "block.mdf": f"BEGIN ACDATA\n# AC( Hz S MA R 75 )\n%F n11x n11y\n{rows('{f} {mag} {deg}')}END\n",
    "arrays.npz": saved(np.savez_compressed, z=Z, f=F, temperature=25.0, who=np.array([None]), other=np.ones(3)),
    "parts.npz": saved(np.savez, Zreal=Z.real, Zimag=Z.imag, freq=F),
    "struct.mat": saved(scipy.io.savemat, {"data": {"f": F, "z": Z[:, None]}, "who": "a cell"}, do_compression=True),
    "fields.npy": saved(np.save, np.rec.fromarrays([F, Z], names="f,z")),
    "book.xlsx": workbook(Settings=[["name", "value"], ["points", 5], ["volts", 0.01]], Data=sheet(Z)),
}

SEVERAL_CURVES = {
    "repeated.csv": ("f,re,im\n" + rows("{f},{re},{im}") + rows("{f},{re},{im}", W), {}),
    "swept.csv": (
        '"len [mm]","Freq [GHz]","re(S(1,1)) []","im(S(1,1)) []"\n'
        + rows("5,{f},{re},{im}")
        + rows("6,{f},{re},{im}", W),
        {"len": [5, 6]},
    ),
    "interleaved.csv": (
        "sample,range,f,re,im\n"
        + "".join(
            f"a,{i // 3},{F[i]},{Z[i].real},{Z[i].imag}\nb,{i // 3},{F[i]},{W[i].real},{W[i].imag}\n" for i in range(5)
        ),
        {"sample": ["a", "b"]},
    ),
    "cycles.mpt": (
        "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\ttime/s\tcycle number\n"
        + "".join(
            "0\t0\t0\t0\t0\n" * 2 + falling("{f}\t{re}\t{neg}\t{n}{i}\t{n}", z, n=n) for n, z in ((1, Z), (2, W))
        ),
        {"cycle number": [1, 2]},
    ),
    "variations.csv": (
        "Freq [MHz],\"re(Z1) [] - rad='900um'\",\"re(Z1) [] - rad='1mm'\","
        "\"im(Z1) [] - rad='900um'\",\"im(Z1) [] - rad='1mm'\"\n" + rows("{f},{re},{im},{im},{re}"),
        {"rad": [9e-4, 1e-3]},
    ),
    "steps.txt": (
        "Freq.\tV(out)\n"
        + "".join(
            f"Step Information: R={n}K  (Run: {n}/2)\n" + rows("{f:e}\t{re:e},{im:e}", z) for n, z in ((1, Z), (2, W))
        ),
        {"R": [1e3, 2e3]},
    ),
    "blocks.txt": (
        "".join(
            f'#Parameters = {{w={n}; h=1}}\n#"Frequency / GHz"\t"S1,1 [Real Part]"\t"S1,1 [Imaginary Part]"\n#-----\n'
            + rows("{f}\t{re}\t{im}", z)
            for n, z in ((2, Z), (3, W))
        ),
        {"w": [2, 3], "h": [1, 1]},
    ),
    "own axes.csv": ("f,A re,A im,f,B re,B im\n" + rows("{f},{re},{im},{f},{im},{re}"), {}),
    "swept.cti": (
        f"{CITI}VAR C MAG 2\nVAR freq MAG 5\nDATA S[1,1] RI\nVAR_LIST_BEGIN\n1e-12\n2e-12\nVAR_LIST_END\n{F_LIST}"
        f"BEGIN\n{rows('{re},{im}')}{rows('{re},{im}', W)}END\n",
        {"C": [1e-12, 2e-12]},
    ),
    "swept.mdf": (
        "".join(
            f"VAR V(real) = {n}\nBEGIN SP\n% freq(real) NF(real)\n% Y[1,1](complex)\n"
            + rows("{f} 3\n{re} {im}", z)
            + "END\n"
            for n, z in ((0.5, Z), (0.7, W))
        ),
        {"V": [0.5, 0.7]},
    ),
    "matrix.npz": (saved(np.savez, f=F, bias=[0.5, 0.7], z=np.stack([Z, W])), {"bias": [0.5, 0.7]}),
    "sheets.xlsx": (workbook(Before=sheet(Z), After=sheet(W)), {}),
}
FILES = ONE_CURVE | {name: content for name, (content, _) in SEVERAL_CURVES.items()}
