"""The paper's first experiment: learn a proper GP whose real and imaginary parts are tied at a delay."""

import argparse
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import gpytorch_complex as gc

TRUE_GAMMA = 1.125
TRUE_DELAY = 2 + 2j
TRUE_SIGMA = 0.1
NUM_TRAINING = 200
SLICES = {"real": 4.4430, "imaginary": -0.5696}


class Draw(NamedTuple):
    """One true function, the model that was fitted to it, and what that has learned."""

    grid: Tensor
    truth: Tensor
    model: gc.ComplexExactGP
    mse_db: float
    gamma: float
    delay: complex
    delay_std: complex
    sigma: float


def prior_draw(side: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return a square grid and the true function on it, which is filtered white noise as in the paper."""
    axis = torch.linspace(-6, 5, side, dtype=torch.float64)
    sources = torch.arange(-14, 13, 0.25, dtype=torch.float64)
    white = torch.randn(
        len(sources), len(sources), dtype=torch.complex128, generator=torch.Generator().manual_seed(seed)
    )

    def filtered(delay: complex) -> Tensor:
        rows, columns = (
            torch.exp(-((axis[:, None] - sources - shift) ** 2) / TRUE_GAMMA) for shift in (delay.imag, delay.real)
        )
        return (rows + 0j) @ white @ (columns + 0j).T * 0.25 / (np.pi * TRUE_GAMMA / 2) ** 0.5

    return torch.complex(*torch.meshgrid(axis, axis, indexing="xy")), filtered(0j) + 1j * filtered(TRUE_DELAY)


def one_draw(seed: int, side: int = 80) -> Draw:
    """Draw a function, and fit a model to noisy samples of it."""
    grid, truth = prior_draw(side, seed)
    generator = torch.Generator().manual_seed(1000 + seed)
    rows = torch.randperm(grid.numel(), generator=generator)[:NUM_TRAINING]
    y = truth.flatten()[rows] + TRUE_SIGMA * torch.randn(NUM_TRAINING, dtype=truth.dtype, generator=generator)

    kernel = gc.kernels.ConvolutionKernel(num_dims=1)
    model = gc.ComplexExactGP(grid.flatten()[rows], y, gc.ComplexGaussianLikelihood(), covar_module=kernel)
    gc.fit(model, progress=False)

    with torch.no_grad():
        mse = (model.eval()(grid.flatten()).mean - truth.flatten()).abs().square().mean()
        delay = kernel.delay * (kernel.direct_gain * kernel.cross_gain).sign()  # (-mu, -b) is the same kernel
    gamma = kernel.lengthscale.item() ** 2
    sigma = model.likelihood.noise.sqrt().item()
    delay_std = gc.standard_errors(model)["covar_module.delay"].item()
    return Draw(grid, truth, model, 10 * mse.log10().item(), gamma, delay.item(), delay_std, sigma)


@torch.no_grad()
def draw_surface(draw: Draw, part: str, path: Path) -> None:
    """Save a figure of the real or the imaginary part of the truth and of the posterior mean."""
    take = np.real if part == "real" else np.imag
    x = draw.model.train_inputs[0][:, 0]
    mean = draw.model(draw.grid.flatten()).mean.view_as(draw.grid)
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    limit = take(draw.truth).abs().max()
    for ax, values, title in zip(axes, (draw.truth, mean), ("true function", "posterior mean"), strict=True):
        image = ax.pcolormesh(draw.grid.real, draw.grid.imag, take(values), cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(title=f"{title}, {part} part", xlabel="Re x", aspect="equal")
    axes[0].plot(x.real, x.imag, "ko", markersize=3, fillstyle="none")
    axes[0].set_ylabel("Im x")
    figure.colorbar(image, ax=axes, shrink=0.85)
    figure.savefig(path, dpi=90)
    plt.close(figure)


@torch.no_grad()
def draw_slice(draw: Draw, part: str, path: Path) -> None:
    """Save a figure of the real or the imaginary part along one row of the grid."""
    take = np.real if part == "real" else np.imag
    row = (draw.grid[:, 0].imag - SLICES[part]).abs().argmin()
    line = draw.grid[row]
    x = draw.model.train_inputs[0][:, 0]
    y = draw.model.train_targets
    posterior = draw.model(line)
    on_line = x.imag == line[0].imag
    figure, ax = plt.subplots(figsize=(7.5, 3.6), layout="constrained")
    ax.fill_between(line.real, *map(take, posterior.confidence_region()), color="0.85", label="± 2 standard deviations")
    samples = take(posterior.add_jitter(1e-10).sample((4,)))
    ax.plot(line.real, samples.T, color="C0", linewidth=0.6)[0].set_label("draws")
    ax.plot(line.real, take(draw.truth[row]), "k--", linewidth=2, label="true function")
    ax.plot(line.real, take(posterior.mean), "r", linewidth=2, label="posterior mean")
    ax.plot(x[on_line].real, take(y[on_line]), "bo", fillstyle="none", label="samples on this line")
    ax.set(title=f"{part} part at Im x = {line[0].imag:.4f}", xlabel="Re x")
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figures")
    args = parser.parse_args(arguments)
    draws = [one_draw(seed) for seed in tqdm(range(args.draws), unit="draw")]
    rows = {
        "MSE (dB)": ("", -12.52, [draw.mse_db for draw in draws]),
        "gamma": (TRUE_GAMMA, 1.0857, [draw.gamma for draw in draws]),
        "Re mu": (TRUE_DELAY.real, 1.9671, [draw.delay.real for draw in draws]),
        "Im mu": (TRUE_DELAY.imag, 1.8690, [draw.delay.imag for draw in draws]),
        "sigma": (TRUE_SIGMA, 0.0984, [draw.sigma for draw in draws]),
    }
    print("| | truth | paper, one draw | median | range |\n" + "| --- " * 5 + "|")
    for name, (truth, paper, values) in rows.items():
        print(f"| {name} | {truth} | {paper} | {np.median(values):.3f} | {min(values):.3f} to {max(values):.3f} |")
    found = sum(abs(draw.delay - TRUE_DELAY) < 0.5 for draw in draws)
    print(f"\nmu is within 0.5 of the truth in {found} of {len(draws)} draws")
    print("\n| | stated standard error, rms | actual error, rms | within two standard errors |\n" + "| --- " * 4 + "|")
    for name, part in (("Re mu", np.real), ("Im mu", np.imag)):
        stated = part([draw.delay_std for draw in draws])
        actual = part([draw.delay - TRUE_DELAY for draw in draws])
        sizes = " | ".join(f"{np.sqrt(np.mean(values**2)):.3f}" for values in (stated, actual))
        print(f"| {name} | {sizes} | {np.sum(abs(actual) < 2 * stated)} of {len(draws)} |")
    args.output.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    for part in SLICES:
        draw_surface(draws[0], part, args.output / f"surface_{part}.png")
        draw_slice(draws[0], part, args.output / f"slice_{part}.png")


if __name__ == "__main__":
    main()
