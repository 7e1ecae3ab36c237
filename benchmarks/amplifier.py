"""Behavioural models of a measured power amplifier. The validation split chooses; the test split only scores."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measuring import describe_machine, print_table, timed
from power_amplifier import memory_polynomial

import gpytorch_complex as gc

TAPS = 24
AHEAD = 4
MARGIN = 32


def phase_equivariant() -> gc.kernels.ComplexKernel:
    return gc.kernels.PhaseEquivariantKernel(num_dims=TAPS)


def with_cubic_term() -> gc.kernels.ComplexKernel:
    """Return the kernel plus every product x_a x_b conj(x_c) of the taps within four samples of the present."""
    a, b, c = (gc.kernels.LinearKernel(active_dims=range(2 * AHEAD + 1)) for _ in range(3))
    return phase_equivariant() + a * b * c.conj()


def read_splits(path: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    inner = slice(MARGIN, -MARGIN)
    with np.load(path) as file:
        return {
            name: (gc.tapped_delay(file[f"x_{name}"].astype(complex), TAPS, AHEAD)[inner], file[f"y_{name}"][inner])
            for name in ("train", "val", "test")
        }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="an .npz file with x_ and y_ train, val and test")
    parser.add_argument("--inducing", type=int, default=1000)
    args = parser.parse_args(arguments)
    train, val, test = read_splits(args.file).values()
    held_out = np.r_[val[0], test[0]]

    def gp(kernel: Callable[[], gc.kernels.ComplexKernel]) -> Callable[[], np.ndarray]:
        return lambda: gc.ComplexGPRegressor(kernel(), args.inducing, random_state=0).fit(*train).predict(held_out)

    models = {f"memory polynomial, order {k}": lambda k=k: memory_polynomial(*train, held_out, k) for k in (5, 7, 9)}
    models |= {"`PhaseEquivariantKernel`": gp(phase_equivariant), "the same plus a cubic term": gp(with_cubic_term)}
    describe_machine()
    rows = []
    for name, run in models.items():
        predictions, seconds = timed(run)
        errors = map(gc.metrics.nmse_db, (val[1], test[1]), np.split(predictions, [len(val[1])]))
        rows.append([name, *(f"{error:.2f}" for error in errors), f"{seconds:.0f}"])
    print_table(["model", "validation (dB)", "test (dB)", "seconds to fit and predict"], rows)
    print("Chosen on the validation split:", min(rows, key=lambda row: float(row[1]))[0])


if __name__ == "__main__":
    main()
