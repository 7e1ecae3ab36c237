"""The paper's second experiment: equalising a nonlinear channel with GPs and with LMS filters.

Every method is scored on predictions made before it sees the target.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import RBFKernel
from scipy.optimize import minimize_scalar
from torch import Tensor
from tqdm import tqdm

import gpytorch_complex as gc

NONLINEARITIES = {"soft": (0.1 + 0.15j, 0.06 + 0.05j), "strong": (0.2 + 0.25j, 0.12 + 0.09j)}
RHOS = {"circular": math.sqrt(0.5), "noncircular": 0.1}
CHANNELS = [(strength, signal) for strength in NONLINEARITIES for signal in RHOS]
TAPS = 5
DELAY = 2
SNR_DB = 16
WINDOW = 100
TAIL = 500


def transmit(strength: str, signal: str, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor, float]:
    """Return the equaliser's inputs, (n, TAPS), the symbols that they should give, (n,), and the noise variance."""
    rho = RHOS[signal]
    square, cube = NONLINEARITIES[strength]
    real, imaginary = torch.randn(2, n + TAPS, dtype=torch.float64, generator=generator)
    s = 0.7 * torch.complex(math.sqrt(1 - rho**2) * real, rho * imaginary)
    t = (-0.9 + 0.8j) * s[1:] + (0.6 - 0.7j) * s[:-1]
    q = t + square * t**2 + cube * t**3
    noise = q.abs().square().mean().item() * 10 ** (-SNR_DB / 10)
    received = q + math.sqrt(noise) * torch.randn(len(q), dtype=q.dtype, generator=generator)
    return received.unfold(0, TAPS, 1).flip(-1), s[TAPS - DELAY : TAPS - DELAY + n], noise


def rbf(gamma: float) -> RBFKernel:
    """Return the kernel exp(-|x - x'|^2 / gamma)."""
    return RBFKernel().double().initialize(lengthscale=torch.tensor(gamma / 2, dtype=torch.float64).sqrt())


def filters(strength: str) -> dict:
    """Return the LMS filters by name, with the paper's settings."""

    def complex_gaussian(gamma: float) -> gc.kernels.ComplexKernel:
        return gc.kernels.ComplexGaussianKernel().double().initialize(lengthscale=math.sqrt(gamma / 2))

    novelty = {"min_distance": 0.15, "min_error": 0.2}
    gamma, step = (100, 1 / 8) if strength == "soft" else (25, 1 / 4)
    return {
        "NCLMS": gc.adaptive.NCLMS(1 / 16),
        "NCKLMS2": gc.adaptive.NCKLMS(complex_gaussian(gamma), step, **novelty),
        "ACKLMS": gc.adaptive.ACKLMS(complex_gaussian(100), 1 / 8, **novelty),
        "NCKLMS2-i": gc.adaptive.NCKLMS(gc.kernels.IndependentKernel(rbf(25)).conj(), 1 / 8, **novelty),
        "NCKLMS2-G": gc.adaptive.NCKLMS(gc.kernels.RealValuedKernel(rbf(25)), 1 / 4, **novelty),
    }


def gp(x: Tensor, y: Tensor, gamma: float = 25, noise: float = 0.1) -> gc.ComplexExactGP:
    likelihood = gc.ComplexGaussianLikelihood().double().initialize(noise=noise)
    return gc.ComplexExactGP(x, y, likelihood, covar_module=gc.kernels.RealValuedKernel(rbf(gamma)))


def learned_gp(x: Tensor, y: Tensor) -> gc.ComplexExactGP:
    """Return the paper's CGPR, whose gamma and noise maximise the likelihood of the first 250 samples."""
    model = gp(x[:250], y[:250])
    gc.fit(model, restarts=1, tolerance=1e-2, progress=False)
    model.set_train_data(x, y, strict=False)
    return model


def tuned_gamma(x: Tensor, y: Tensor, noise: float) -> float:
    """Return the gamma of the paper's opt-CGPR, which has the least leave-one-out error under the true noise."""

    def error(log_gamma: float) -> float:
        return (gp(x, y, math.exp(log_gamma), noise).leave_one_out().mean - y).abs().square().mean().item()

    return math.exp(minimize_scalar(error, bounds=(0, 8), method="bounded", options={"xatol": 0.1}).x)


def filter_predictions(name: str, strength: str, x: Tensor, y: Tensor) -> Tensor:
    """Return a filter's predictions for all the trials.

    A trial whose kernel overflows has diverged, and its predictions are infinite.
    """
    try:
        return filters(strength)[name].update(x, y)
    except RuntimeError as error:
        if "overflows" not in str(error):
            raise
    if len(x) == 1:
        return torch.full_like(y, math.inf)
    return torch.cat([filter_predictions(name, strength, *trial) for trial in zip(x.split(1), y.split(1), strict=True)])


def squared_errors(strength: str, signal: str, trials: int, samples: int, bar: tqdm) -> dict[str, Tensor]:
    """Return each method's squared errors, (trials, samples)."""
    generator = torch.Generator().manual_seed(CHANNELS.index((strength, signal)))
    groups: list[dict[str, Tensor]] = []
    for group in torch.arange(trials).split(10):
        streams = [transmit(strength, signal, samples, generator) for _ in group]
        x, y = (torch.stack([stream[i] for stream in streams]) for i in (0, 1))
        predictions = {name: filter_predictions(name, strength, x, y) for name in filters(strength)}
        learned = []
        tuned = []
        for inputs, targets, noise in streams:
            # Tuning takes 1,000 samples of its own, so that it never sees a target it is scored on.
            gamma = tuned_gamma(*transmit(strength, signal, min(1000, samples), generator))
            learned.append(learned_gp(inputs, targets).one_step_ahead().mean)
            tuned.append(gp(inputs, targets, gamma, noise).one_step_ahead().mean)
            bar.update()
        predictions |= {"CGPR": torch.stack(learned), "opt-CGPR": torch.stack(tuned)}
        groups.append({name: (p - y).abs().square().nan_to_num(math.inf, math.inf) for name, p in predictions.items()})
    return {name: torch.cat([group[name] for group in groups]) for name in groups[0]}


def summary(errors: Tensor) -> str:
    """Return the MSE of the last samples in dB, with its standard error over the trials, as text."""
    per_trial = errors[:, -TAIL:].mean(-1)
    # 1 is twice the error of predicting zero
    mean = per_trial.mean()
    diverged = int((per_trial > 1).sum())
    if diverged:
        median = 10 * per_trial.median().log10()
        return f"{10 * mean.log10():+.1f}, diverges in {diverged} of {len(errors)} (median {median:.1f})"
    standard_error = (
        10 / math.log(10) * per_trial.std() / mean / math.sqrt(len(errors)) if len(errors) > 1 else math.nan
    )
    return f"{10 * mean.log10():.2f} ± {standard_error:.2f}"


def draw(errors: dict[str, Tensor], title: str, path: Path) -> None:
    """Save a figure of each method's error against the number of samples."""
    figure, axes = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
    top = 2
    for name, error in errors.items():
        curve = 10 * error.mean(0).unfold(0, WINDOW, 1).mean(-1).log10()
        label = name if curve.max() < top else f"{name} (leaves the plot,\npeak {curve.max():+.0f} dB)"
        axes.plot(range(WINDOW, WINDOW + len(curve)), curve.clamp_max(top + 10), label=label, linewidth=1.2)
    axes.set(xlabel="sample", ylabel=f"MSE over the last {WINDOW} samples (dB)", title=title, ylim=(-15, top))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--samples", type=int, default=3000)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figures")
    args = parser.parse_args(arguments)
    if args.trials < 1 or args.samples < WINDOW:
        parser.error(f"need at least 1 trial and {WINDOW} samples")
    args.output.mkdir(parents=True, exist_ok=True)
    columns = []
    with tqdm(total=len(CHANNELS) * args.trials, unit="trial") as bar:
        for strength, signal in CHANNELS:
            errors = squared_errors(strength, signal, args.trials, args.samples, bar)
            draw(errors, f"{strength} channel, {signal} input", args.output / f"equalisation_{strength}_{signal}.png")
            columns.append({name: summary(error) for name, error in errors.items()})
    print(f"MSE in dB over the last {TAIL} samples, ± one standard error of {args.trials} trials\n")
    print("| method | " + " | ".join(", ".join(channel) for channel in CHANNELS) + " |\n" + "| --- " * 5 + "|")
    for name in columns[0]:
        print(f"| {name} | " + " | ".join(column[name] for column in columns) + " |")


if __name__ == "__main__":
    main()
