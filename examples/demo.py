"""Run the command on a sweep, then fit a part of it beside a GP on the split real and imaginary parts."""

import argparse
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skrf
from split_gp import SplitGP

import gpytorch_complex as gc
from gpytorch_complex.command import main as command
from gpytorch_complex.io.measurement import Measurement

DATA = Path(skrf.__file__).parent / "data"
MAX_TRAINING_POINTS = 200


def run(*arguments: object) -> None:
    """Print a command line, and run it."""
    print("$ gpytorch-complex", shlex.join(map(str, arguments)))
    if status := command(list(map(str, arguments))):
        raise SystemExit(status)
    print()


def compare(data: Measurement, name: str, count: int, title: str, picture: Path) -> None:
    """Fit the estimator and the split GP to `count` evenly spread points of one column, and score the others."""
    observed = ~np.isnan(data.y[:, data.names.index(name)])
    order = np.argsort(data.x[observed])
    x = data.x[observed][order]
    y = data.y[observed, data.names.index(name)][order]
    x, label = (x / 1e9, "frequency (GHz)") if data.ports else (x, data.x_name)
    train = np.isin(np.arange(len(x)), np.linspace(0, len(x) - 1, count).round())
    ours = gc.ComplexGPRegressor(random_state=0).fit(x[train], y[train])
    split = SplitGP().fit(x[train], y[train])
    print(f"{title}, {name}: fitted {count} points and held out {len(x) - count}")
    for who, model in (("complex GP", ours), ("split GP", split)):
        mean, std = model.predict(x[~train], return_std=True)
        error = gc.metrics.nmse_db(y[~train], mean)
        covered = gc.metrics.coverage(y[~train], mean, std)
        print(f"  {who:10}  held-out NMSE {error:6.1f} dB, {covered:.0%} inside the 95% region")

    figure, axes = plt.subplot_mosaic("AC;BC", figsize=(10, 4.6), layout="constrained")
    guess = split.predict(x)
    views = {"A": lambda z: (x, z.real), "B": lambda z: (x, z.imag), "C": lambda z: (z.real, z.imag)}
    for key, view in views.items():
        axes[key].plot(*(part[~train] for part in view(y)), ".", color="0.6", markersize=3, label="held out")
        axes[key].plot(*view(guess), "--", color="C1", linewidth=1, label="split GP")
    gc.plot.real_imaginary(ours, axes=[axes["A"], axes["B"]])
    gc.plot.complex_plane(ours, ax=axes["C"])
    axes["A"].get_legend().remove()
    axes["B"].set_xlabel(label)
    figure.suptitle(f"{title}, {name}: {ours.report_.winner}")
    figure.savefig(picture, dpi=100)
    plt.close(figure)
    print(f"The figure is {picture}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="by default scikit-rf's ring-slot antennas")
    parser.add_argument("--parameter", help="such as S21; by default S11 of a one-port and S21 of any other")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figures")
    args = parser.parse_args(arguments)
    path = args.file or DATA / "ring slot.s2p"
    try:
        data = gc.io.read(path)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    default = "S21" if args.file and "S21" in data.names else data.names[0]
    name = next((name for name in data.names if name.upper() == (args.parameter or default).upper()), None)
    if name is None or len(data.x) < 8:
        parser.error(f"{path} needs 8 points, to hold some out, and one of the parameters {', '.join(data.names)}")
    args.output.mkdir(parents=True, exist_ok=True)

    if args.file:
        run("fit", path, *["--columns", name] * bool(args.parameter), "--plot", args.output / "fit.png")
        compare(data, name, min(max(len(data.x) // 4, 5), MAX_TRAINING_POINTS), path.stem, args.output / "demo.png")
        return
    print("A measured antenna. Its error is all noise, so no method can do much better than another.\n")
    run("fit", DATA / "ring slot measured.s1p", "--check", "--plot", args.output / "measured.png")
    print("A simulated antenna, from 6 of its 201 points.\n")
    skrf.data.ring_slot[::40].write_touchstone(str(args.output / "simulated_6_points.s2p"))
    few, fine = (args.output / f"simulated_{count}_points.s2p" for count in (6, 201))
    run("fit", few, "--points", 201, "--output", fine, "--plot", args.output / "simulated.png")
    column = data.names.index(name)
    print(f"{fine}, {name}: NMSE {gc.metrics.nmse_db(data.y[:, column], gc.io.read(fine).y[:, column]):.1f} dB\n")
    compare(data, name, 6, "simulated ring slot", args.output / "demo.png")


if __name__ == "__main__":
    main()
