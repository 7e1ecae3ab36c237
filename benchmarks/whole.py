"""The estimator, with no arguments, on whole records and on files of several columns."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import skrf
from measuring import describe_machine, one_thread, print_table, timed, unit_seconds, with_peak_gib
from scipy.interpolate import AAA, CubicSpline
from scipy.signal import lfilter
from skrf.vectorFitting import VectorFitting

import gpytorch_complex as gc
from gpytorch_complex.metrics import coverage, nmse_db

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def whole(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y of a file in `whole/`, or of both parts of a file in `signals/` together."""
    if name.endswith("p"):
        data = gc.io.read(folder / "whole" / name)
        return data.x, data.y
    if (path := folder / "whole" / f"{name}.npz").exists():
        return np.load(path)["x"], np.load(path)["y"]
    file = np.load(folder / "signals" / f"{name}.npz")
    x = np.r_[file["x_train"], file["x_test"]]
    y = np.r_[file["y_train"], file["y_test"]]
    return np.sort(x), y[np.argsort(x)]


def split(x: np.ndarray, y: np.ndarray, train: np.ndarray) -> Split:
    train = np.isin(np.arange(len(x)), train)
    return x[train], y[train], x[~train], y[~train]


def share_out(x: np.ndarray, y: np.ndarray, share: float = 0.1) -> Split:
    return split(x, y, np.r_[0, len(x) - 1, np.flatnonzero(np.random.default_rng(1).random(len(x)) >= share)])


def even(x: np.ndarray, y: np.ndarray, n: int) -> Split:
    return split(x, y, np.linspace(0, len(x) - 1, n).round())


def noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def fading_channel() -> Split:
    """Return 100,000 noisy samples of a rotating autoregressive gain, with a twentieth held out."""
    rng = np.random.default_rng(0)
    n = 100_000
    gain = lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98 * np.exp(-0.4j)], noise(rng, n))
    return share_out(np.arange(n, dtype=float), gain + 0.1 * noise(rng, n), 0.05)


def notches() -> Split:
    """Return a sweep with three narrow notches. Its test points are the truth between the samples."""
    rng = np.random.default_rng(2)
    hertz = np.linspace(4e9, 8e9, 20_001)
    s = 0.9 * np.exp(-2j * np.pi * 3e-9 * hertz)
    for centre, width, depth in zip(rng.uniform(4.2e9, 7.8e9, 3), (2e6, 1.6e6, 2.4e6), (0.8, 0.5, 0.9), strict=True):
        s = s * (1 - depth / (1 + 2j * (hertz - centre) / width))
    return hertz[::2], s[::2] + 0.01 * noise(rng, 10_001), hertz[1::2], s[1::2]


def hybrid(n: int, noise_std: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the S-parameters of a branch-line coupler of four lossy lines, each a little off its design."""
    rng = np.random.default_rng(0)
    hertz = np.linspace(1e9, 3e9, n)
    y = np.zeros((n, 4, 4), complex)
    for a, b, design in ((0, 1, 35.4), (1, 2, 50), (2, 3, 35.4), (3, 0, 50)):
        ohms = design * (1 + 0.03 * rng.standard_normal())
        length = (0.01 + 1j) * np.pi / 2 * hertz / 2e9 * (1 + 0.02 * rng.standard_normal())
        y[:, [a, b], [a, b]] += (1 / np.tanh(length) / ohms)[:, None]
        y[:, [a, b], [b, a]] -= (1 / np.sinh(length) / ohms)[:, None]
    return hertz, skrf.network.y2s(y, 50).reshape(n, -1) + noise_std * noise(rng, n, 16)


def measured_coupler(seed: int) -> Split:
    """Return the coupler as an analyser sees it on 16 even points, with a faint ripple from its connectors."""
    rng = np.random.default_rng(seed)
    hertz, s = hybrid(201, 0)
    lengths = rng.uniform(0.02e-9, 0.15e-9, 4)
    s = s * np.exp(-2j * np.pi * hertz[:, None] * np.add.outer(lengths, lengths).ravel())
    echoes = np.exp(-2j * np.pi * hertz[:, None, None] * rng.uniform(0.5e-9, 12e-9, (16, 3)))
    return even(hertz, s + 3e-4 * (echoes * noise(rng, 16, 3)).sum(-1) + 1e-4 * noise(rng, 201, 16), 16)


def vector_fit_of_order(x: np.ndarray, y: np.ndarray, pairs: int) -> VectorFitting:
    """Return scikit-rf's vector fit with one real pole and this many complex pairs."""
    ports = int(y.shape[1] ** 0.5)
    fit = VectorFitting(skrf.Network(f=x, s=y.reshape(-1, ports, ports), f_unit="Hz"))
    fit.vector_fit(n_poles_real=1, n_poles_cmplx=pairs)
    return fit


def vector_fit(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray) -> str:
    """Return the error of the best of several orders. It is judged on the test points, which flatters it."""
    ports = int(y.shape[1] ** 0.5)
    errors = []
    if ports**2 != y.shape[1] or len(x) > 500:
        return ""
    for pairs in (pairs for pairs in (2, 3, 4, 6, 8, 12, 16, 20) if 2 * pairs < len(x)):
        fit = vector_fit_of_order(x, y, pairs)
        entries = [fit.get_model_response(i, j, x_test) for i in range(ports) for j in range(ports)]
        errors.append(nmse_db(y_test, np.stack(entries, 1)))
    return f"{min(errors):.1f}"


def ours(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray) -> list[str]:
    """Fit the estimator, and return its error, its two coverages, its number of outliers, and its time in U."""
    one_thread()
    warnings.simplefilter("ignore")
    model = gc.ComplexGPRegressor(random_state=0, progress=False)
    before = unit_seconds()
    (mean, std), seconds = timed(lambda: model.fit(x, y).predict(x_test, return_std=True))
    covered = " / ".join(f"{coverage(y_test, mean, std, level=level):.0%}" for level in (0.95, 0.5))
    units = 2 * seconds / (before + unit_seconds())
    return [f"{nmse_db(y_test, mean):.1f}", covered, str(model.outliers_.sum()), f"{units:.0f}"]


def record_cases(folder: Path) -> dict[str, Split]:
    """Return the long records by name, each split into training and test points."""
    hertz, entries = whole(folder, "stepped_two_port")
    cases = {f"`{name}`": share_out(*whole(folder, name)) for name in ("ocean_year", "ocean_current", "resonator_s21")}
    cases["S21 of `stepped_two_port`"] = share_out(hertz, entries[:, 2])
    return cases | {"a fading channel, simulated": fading_channel(), "three notches, simulated": notches()}


def records(folder: Path) -> None:
    """Print the table of long records."""
    rows = []
    for name, (x, y, x_test, y_test) in record_cases(folder).items():
        (error, *rest), peak = with_peak_gib(ours, x, y, x_test, y_test)
        peers = (nmse_db(y_test, peer) for peer in (np.interp(x_test, x, y), CubicSpline(x, y)(x_test)))
        rows.append([name, f"{len(x):,}", error, " / ".join(f"{peer:.1f}" for peer in peers), *rest, f"{peak:.1f}"])
    print_table(["record", "n", "ours", "linear / cubic", "95 % / 50 %", "outliers", "U", "GiB"], rows)


def column_cases(folder: Path) -> dict[str, Split]:
    """Return the signals with several columns by name, each split into training and test points."""
    sizes = {"four_port.s4p": 52, "stepped_two_port": 30, "wifi_antennas": 10}
    cases = {f"`{name}`, even": even(*whole(folder, name), n) for name, n in sizes.items()}
    for name, n in sizes.items():
        x, y = whole(folder, name)
        cases[f"`{name}`, random"] = split(x, y, np.random.default_rng(1).permutation(len(x))[: n + n // 2])
    cases["hybrid coupler, simulated"] = even(*hybrid(201, 1e-4), 16)
    cases["the same, whole and noisier"] = share_out(*hybrid(1780, 1e-3))
    cases["the same, with cables and ripple"] = measured_coupler(0)
    return cases


def columns(folder: Path) -> None:
    """Print the table of signals with several columns."""
    rows = []
    for name, case in column_cases(folder).items():
        error, *rest = ours(*case)
        rows.append([name, f"{len(case[0]):,} × {case[1].shape[1]}", error, vector_fit(*case), *rest])
    print_table(["file", "size", "ours", "vector fit", "95 % / 50 %", "outliers", "U"], rows)


def line(folder: Path) -> None:
    """Print the table of the microstrip line, interpolated and extrapolated to zero frequency."""
    hertz, s21 = whole(folder, "line_s21")
    x, y, x_test, y_test = case = even(hertz, s21, 60)
    rows = [["60 even points", *ours(*case)[:2], f"AAA {nmse_db(y_test, AAA(x, y, max_terms=30)(x_test)):.1f}"]]
    band = np.flatnonzero((hertz >= 0.5e9) & (hertz <= 4e9))[::40]
    low = hertz < 0.5e9
    network = skrf.Network(f=hertz[band], s=s21[band], f_unit="Hz")
    fine, std = gc.rf.NetworkRegressor(random_state=0, progress=False).fit(network).predict(hertz[low], return_std=True)
    covered = " / ".join(f"{coverage(s21[low], fine.s, std, level=level):.0%}" for level in (0.95, 0.5))
    peer = network.extrapolate_to_dc().interpolate(fine.frequency, kind="cubic")
    rows.append(
        [
            "below 0.5 GHz",
            f"{nmse_db(s21[low], fine.s):.1f}",
            covered,
            f"`extrapolate_to_dc` {nmse_db(s21[low], peer.s):.1f}",
        ]
    )
    print_table(["`line_s21`", "ours", "95 % / 50 %", "peer"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (records, columns, line)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the folders whole and signals")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    one_thread()
    describe_machine()
    for name in args.only:
        parts[name](args.folder)


if __name__ == "__main__":
    main()
