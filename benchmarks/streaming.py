"""Sequential prediction against refitting, and the budgeted stream against NumPy and against the full GP."""

import argparse

import numpy as np
import torch
from channel_equalisation import CHANNELS, TAIL, gp, learned_gp, transmit
from measuring import describe_machine, median_seconds, print_table

import gpytorch_complex as gc

BUDGET = 200
GAMMA = 25
NOISE = 0.1


def numpy_stream(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the predictions of the budgeted recursion as it is published, which keeps the inverse of K."""
    centres = x[:0]
    mean = y[:0]
    covariance = np.zeros((0, 0))
    inverse = np.zeros((0, 0))
    predictions = []
    for point, target in zip(x, y, strict=True):
        k = np.exp(-(np.abs(centres - point) ** 2).sum(1) / GAMMA)
        q = inverse @ k
        h = covariance @ q
        novelty = 1 + 1e-8 - k @ q
        predictions.append(q @ mean)
        p = np.append(h, novelty + q @ h)
        q = np.append(q, -1)
        mean = np.append(mean, predictions[-1]) + (target - predictions[-1]) / (p[-1] + NOISE) * p
        covariance = np.block([[covariance, h[:, None]], [p[None]]]) - np.outer(p, p / (p[-1] + NOISE))
        inverse = np.pad(inverse, (0, 1)) + np.outer(q, q / novelty)
        centres = np.vstack([centres, point])
        if len(centres) > BUDGET:
            drop = np.argmin(np.abs(inverse @ mean) / inverse.diagonal())
            keep = np.arange(len(centres)) != drop
            column = inverse[keep, drop]
            inverse = inverse[keep][:, keep] - np.outer(column, column / inverse[drop, drop])
            centres = centres[keep]
            mean = mean[keep]
            covariance = covariance[keep][:, keep]
    return np.array(predictions)


def online(model: gc.ComplexExactGP) -> gc.OnlineGP:
    return gc.OnlineGP(model.covar_module, model.likelihood, BUDGET)


@torch.no_grad()
def speed_rows(n: int) -> list[list[str]]:
    """Return the rows that compare sequential prediction and the stream with their peers."""
    x, y, _ = transmit("strong", "circular", n + 1, torch.Generator().manual_seed(0))
    model = gp(x[:n], y[:n], GAMMA, NOISE)
    fitted = gp(x[:n], y[:n], GAMMA, NOISE).eval()

    def singly() -> list[torch.Tensor]:
        stream = online(model)
        return [stream.update(x[i : i + 1], y[i : i + 1]) for i in range(n)]

    seconds = median_seconds(
        {
            "likelihood": lambda: model.likelihood(model(x[:n])).log_prob(y[:n]),
            "one_step_ahead": lambda: gp(x[:n], y[:n], GAMMA, NOISE).one_step_ahead().variance,
            "refit": lambda: gp(x, y, GAMMA, NOISE).eval()(x[:1]).variance,
            "fantasy": lambda: fitted.get_fantasy_model(x[n:], y[n:])(x[:1]).variance,
        },
        7,
    )
    streams = {
        "in one block": lambda: online(model).update(x[:n], y[:n]),
        "one call a sample": singly,
        "NumPy": lambda: numpy_stream(x[:n].numpy(), y[:n].numpy()),
    }
    rates = {name: n / value for name, value in median_seconds(streams, 3).items()}
    numpy_rate = rates.pop("NumPy")
    pairs = {"`one_step_ahead` / one likelihood": ("one_step_ahead", "likelihood")}
    pairs["refitting / adding a point"] = ("refit", "fantasy")
    rows = [
        [k, f"{seconds[a]:.3f} s / {seconds[b]:.3f} s", f"{seconds[a] / seconds[b]:.2f}"] for k, (a, b) in pairs.items()
    ]
    for name, rate in rates.items():
        rows.append(
            [f"`OnlineGP` {name} / NumPy", f"{rate:.0f} / {numpy_rate:.0f} a second", f"{rate / numpy_rate:.2f}"]
        )
    return rows


def budget_row(channel: tuple[str, str], n: int, trials: int) -> list[str]:
    """Return the row with the errors of the full and of the budgeted GP on one channel."""
    generator = torch.Generator().manual_seed(0)
    errors = []
    for _ in range(trials):
        x, y, _ = transmit(*channel, n, generator)
        model = learned_gp(x, y)
        predictions = torch.stack([model.one_step_ahead().mean, online(model).update(x, y)])
        errors.append((predictions - y)[:, -TAIL:].abs().square().mean(1))
    full, budgeted = 10 * torch.stack(errors).mean(0).log10()
    return [", ".join(channel), f"{full:.2f}", f"{budgeted:.2f}", f"{budgeted - full:.2f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=3000)
    parser.add_argument("--trials", type=int, default=8)
    args = parser.parse_args(arguments)
    describe_machine()
    print_table([f"n = {args.samples}, budget {BUDGET}", "measured", "ratio"], speed_rows(args.samples))
    header = ["channel", "full GP (dB)", f"budget {BUDGET} (dB)", "loss (dB)"]
    print_table(header, [budget_row(channel, args.samples, args.trials) for channel in CHANNELS])


if __name__ == "__main__":
    main()
