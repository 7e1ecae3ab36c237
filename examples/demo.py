"""Fit part of a measured sweep and predict the rest, beside a GP on the split real and imaginary parts."""

import argparse
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skrf
from split_gp import SplitGP

import gpytorch_complex as gc

MOST_TRAINING_POINTS = 200


def read_touchstone(path: Path) -> skrf.Network:
    """Read it as text: given a path, scikit-rf would first try to unpickle the file."""
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    file = io.StringIO(text, newline=None)
    file.name = path.name
    return skrf.Network(file, name=path.stem)


def chosen_entry(network: skrf.Network, name: str | None) -> tuple[str, np.ndarray]:
    name = (name or ("S11" if network.nports == 1 else "S21")).upper()
    match = re.fullmatch(r"S([1-9])([1-9])", name)
    if match is None or max(map(int, match.groups())) > network.nports:
        raise ValueError(f"a {network.nports}-port has no parameter {name}; choose one such as S11")
    if len(network.f) < 8:
        raise ValueError(f"it has {len(network.f)} frequencies, and the demo needs 8 to hold some out")
    return name, network.s[:, int(match[1]) - 1, int(match[2]) - 1]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "file", nargs="?", type=Path, help="a Touchstone file; by default scikit-rf's ring-slot antenna"
    )
    parser.add_argument("--parameter", help="such as S21; by default S11 of a one-port and S21 of any other")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args(arguments)
    try:
        network = skrf.data.ring_slot_meas if args.file is None else read_touchstone(args.file)
        name, y = chosen_entry(network, args.parameter)
    except (OSError, ValueError, IndexError) as error:
        parser.error(f"cannot use {args.file or 'the antenna'} as a Touchstone sweep: {error}")

    x = network.f / 1e9
    train = np.zeros(len(x), bool)
    train[np.linspace(0, len(x) - 1, min(max(len(x) // 4, 5), MOST_TRAINING_POINTS)).round().astype(int)] = True
    ours, split = gc.ComplexGPRegressor(random_state=0).fit(x[train], y[train]), SplitGP().fit(x[train], y[train])

    print(f"{network.name}, {name}: fitted {train.sum()} frequencies, in GHz, and held out {(~train).sum()}\n")
    print(ours.report_, end="\n\n")
    for label, model in (("complex GP", ours), ("split GP", split)):
        mean, std = model.predict(x[~train], return_std=True)
        error, covered = gc.metrics.nmse_db(y[~train], mean), gc.metrics.coverage(y[~train], mean, std)
        print(f"{label:10}  held-out NMSE {error:6.1f} dB, {covered:.0%} inside the 95% region")

    figure, axes = plt.subplot_mosaic("AC;BC", figsize=(10, 4.6), layout="constrained")
    guess = split.predict(x)
    views = {"A": lambda z: (x, z.real), "B": lambda z: (x, z.imag), "C": lambda z: (z.real, z.imag)}
    for key, view in views.items():
        axes[key].plot(*(part[~train] for part in view(y)), ".", color="0.6", markersize=3, label="held out")
        axes[key].plot(*view(guess), "--", color="C1", linewidth=1, label="split GP")
    gc.plot.real_imaginary(ours, axes=[axes["A"], axes["B"]])
    gc.plot.complex_plane(ours, ax=axes["C"])
    axes["A"].get_legend().remove()
    axes["B"].set_xlabel("frequency (GHz)")
    figure.suptitle(f"{network.name}, {name}: {ours.report_.winner}")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "demo.png", dpi=100)
    plt.close(figure)
    print(f"\nThe figure is {args.output / 'demo.png'}")


if __name__ == "__main__":
    main()
