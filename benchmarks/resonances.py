"""Q, centre and delay of simulated resonators: our error bars, and our errors beside those of scikit-rf."""

import argparse
import itertools
import logging
import warnings

import numpy as np
import skrf
import sweeps
from joblib import Parallel, delayed
from measuring import one_thread, print_table
from scipy.stats import gmean
from skrf.qfactor import Qfactor
from skrf.vectorFitting import VectorFitting

import gpytorch_complex as gc

SIZES = (20, 61, 201, 2000)
NOISES = (0.001, 0.01, 0.05)
METHODS = tuple(itertools.product(("NLQFIT6", "NLQFIT7", "NLQFIT8"), (False, True)))
SPARE_POLES = (0, 1, 2, 4, 6)
ROWS = ("flat", "cable", "ripple, notch", "ripple, peak", "pair")


def by_qfactor(sweep, network, option):
    """Return the centre and Q from scikit-rf's `Qfactor`.

    It runs a fixed number of steps, because its own test of convergence can loop for ever.
    """
    method, removes_cable = option
    if removes_cable:  # by the slope of the phase in the outer fifths
        size = len(sweep.f) // 5
        phase = np.unwrap(np.angle(sweep.y))
        offset = sweep.f - sweep.f.mean()
        slope = np.mean([np.polyfit(offset[end], phase[end], 1)[0] for end in (slice(size), slice(-size, None))])
        network = skrf.Network(f=sweep.f, s=sweep.y * np.exp(-1j * slope * offset), f_unit="Hz")
    found = Qfactor(network, "absorption" if sweep.is_notch else "transmission").fit(method, "fwfw" + 8 * "f")
    return [(float(found.f_L), float(found.Q_L))]


def by_vector_fit(sweep, network, spare):
    fit = VectorFitting(network)
    fit.vector_fit(n_poles_real=0, n_poles_cmplx=len(sweep.qs) + spare, enforce_dc=False)
    return [(pole.imag / (2 * np.pi), abs(pole.imag / (2 * pole.real))) for pole in fit.poles if pole.imag]


def nearest(found, centre, q):
    """Return the index of the found resonance whose pole is nearest to the true one."""
    return np.argmin([abs(each[0] * (1 + 0.5j / each[1]) - centre * (1 + 0.5j / q)) for each in found])


def errors(found, sweep):
    """Return each true resonance's relative error of Q, and its centre's error in widths. A miss counts as 1."""
    rows = []
    for centre, q in zip(sweep.centres, sweep.qs, strict=True):
        found_centre, found_q = found[nearest(found, centre, q)] if found else (np.inf, np.inf)
        rows.append([abs(found_q / q - 1), abs(found_centre - centre) * q / centre])
    return np.fmin(rows, 1)


def measured(seed, kind, size, noise):
    """Simulate one sweep, fit it by every method, and return their errors with our errors in standard errors."""
    one_thread()
    warnings.simplefilter("ignore")
    logging.disable()
    sweep = sweeps.sweep(seed, kind, size, noise)
    report = gc.ComplexGPRegressor(random_state=0, progress=False).fit(sweep.f, sweep.y).report_
    found = [(each.frequency, each.q) for each in report.resonances]
    shape = "notch" if sweep.is_notch else "peak"
    row = {"kind": f"{kind}, {shape}" if kind == "ripple" else kind, "ours": errors(found, sweep)}
    row |= {"missed": max(len(sweep.qs) - len(found), 0), "extra": max(len(found) - len(sweep.qs), 0)}
    row |= {"centre": [], "width": [], "Q": [], "delay": []}
    for centre, q in zip(sweep.centres, sweep.qs, strict=True) if found else ():
        each = report.resonances[nearest(found, centre, q)]
        row["centre"].append((each.frequency - centre) / each.frequency_std)
        row["width"].append((each.width - centre / q) / each.width_std)
        row["Q"].append((each.q - q) / each.q_std)
    if "Delayed" in report.winner:
        row["delay"].append((report.delays[0] - sweep.delay) / report.delay_stds[0])
    network = skrf.Network(f=sweep.f, s=sweep.y, f_unit="Hz")
    for peer, options in ((by_qfactor, METHODS), (by_vector_fit, SPARE_POLES)):
        for option in options:
            try:
                row[option] = errors(peer(sweep, network, option), sweep)
            except (ArithmeticError, RuntimeError, ValueError, np.linalg.LinAlgError):
                row[option] = errors([], sweep)
    return row


def coverage_row(label, rows):
    """Return the row of missed and extra resonances, and of the shares within two standard errors."""
    cells = [label, len(rows), sum(row["missed"] for row in rows), sum(row["extra"] for row in rows)]
    for name in ("centre", "width", "Q", "delay"):
        deviations = np.abs([value for row in rows for value in row[name]])
        cells.append(f"{np.mean(deviations < 2):.0%} of {len(deviations)}" if len(deviations) else "")
    return cells


def error_row(label, rows):
    """Return the row of typical errors. Each peer has the setting that proves best on these very sweeps."""

    def typical(method):
        return gmean(np.concatenate([row[method] for row in rows]))

    best = [typical("ours"), *(min(map(typical, options), key=np.prod) for options in (METHODS, SPARE_POLES))]
    return [label, *(f"{100 * each[part]:.2f}" for part in (0, 1) for each in best)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=30_000)
    args = parser.parse_args()
    cases = itertools.product(range(args.repeats), sweeps.KINDS, SIZES, NOISES)
    rows = Parallel(-1)(delayed(measured)(seed, *case[1:]) for seed, case in enumerate(cases, args.first_seed))
    groups = {kind: [row for row in rows if row["kind"] == kind] for kind in ROWS}
    print("True values within two standard errors\n")
    header = ["sweeps", "count", "missed", "extra", "centre", "width", "Q", "delay"]
    print_table(header, [coverage_row(*group) for group in {**groups, "all": rows}.items()])
    print("Geometric means of the errors, in % of Q and of the width\n")
    header = [f"{part}: {name}" for part in ("Q", "centre") for name in ("ours", "Qfactor", "vector fit")]
    print_table(["sweeps", *header], [error_row(*group) for group in groups.items()])


if __name__ == "__main__":
    main()
