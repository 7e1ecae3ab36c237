"""The results that people hand on: how often their error bars hold the truth, and their error beside a peer's.

Pass the names of some of the parts to run only those, and a folder of measurements to compare on measured data.
"""

import sys
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import skrf
from measuring import describe_machine, median_seconds, one_thread, print_table, unit_seconds
from scipy.optimize import least_squares, nnls
from scipy.special import erfc

import gpytorch_complex as gc

NUM_CASES = 100
HEADER = ["result", "cases", "within two deviations", "rms of error / deviation", "median error", "peer", "its error"]


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def fitted(x, y):
    return gc.ComplexGPRegressor(random_state=0, progress=False).fit(x, y)


def network(f, s):
    return skrf.Network(f=f, s=s, f_unit="Hz")


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


class Scores:
    """The errors of one result over many cases. An error is relative to the rms of that case's truth."""

    def __init__(self, name, peer):
        self.name = name
        self.peer = peer
        self.ratios = []
        self.errors = []
        self.peer_errors = []

    def add(self, truth, value, std, peer_value):
        self.ratios.append(np.atleast_1d(np.abs(value - truth) / std))
        self.errors.append(rms(value - truth) / rms(truth))
        self.peer_errors.append(rms(peer_value - truth) / rms(truth))

    def row(self):
        """Each case counts alike, however many values it has."""
        covered = np.mean([np.mean(each < 2) for each in self.ratios])
        size = np.sqrt(np.mean([np.mean(each**2) for each in self.ratios]))
        errors = [f"{100 * np.median(each):.2g} %" for each in (self.errors, self.peer_errors)]
        return [self.name, len(self.ratios), f"{100 * covered:.1f} %", f"{size:.2f}", errors[0], self.peer, errors[1]]


# Group delay


def rational(rng, f):
    """Return a band-pass, a notch or a low-pass behind a cable, and its group delay."""
    centre = rng.uniform(1.3e9, 1.7e9)
    width = log_uniform(rng, 3e7, 2e8)
    poles, zeros = [
        (centre + width * np.exp(1j * np.pi * np.array([0.25, 0.75])), []),
        ([centre + 0.5j * width], [centre + 0.5j * width * rng.uniform(0.2, 0.6)]),
        ([1e9j * rng.uniform(0.5, 2)], []),
    ][rng.integers(3)]
    cable = rng.uniform(0, 8e-9)
    to_poles = f[:, None] - np.array(poles)
    to_zeros = f[:, None] - np.array(zeros)
    response = np.exp(-2j * np.pi * cable * f) * to_zeros.prod(1) / to_poles.prod(1)
    return response / np.abs(response).max(), cable - ((1 / to_zeros).sum(1) - (1 / to_poles).sum(1)).imag / (2 * np.pi)


def group_delay(rng):
    scores = Scores("group delay", "scikit-rf's `group_delay`")
    for _ in range(4 * NUM_CASES):  # the errors along one curve move together, so its share within the bars is noisy
        f = np.linspace(1e9, 2e9, rng.integers(60, 200))
        response, delay = rational(rng, f)
        s = response + log_uniform(rng, 1e-4, 1e-2) * noise(rng, len(f))
        is_clear = np.abs(response) > 0.1
        peer = network(f, s).group_delay.real.ravel()
        scores.add(delay[is_clear], *gc.rf.group_delay(fitted(f, s), f[is_clear]), peer[is_clear])
    return [scores.row()]


# Step response


def echoes(rng, f, times, deviation, delays, sizes):
    """Return the spectrum and the step response of echoes. They have passed a low-pass, or a cable with skin effect.

    The step response of each is known in closed form, and is averaged over the edge by quadrature.
    """
    offsets = np.linspace(-6, 6, 4001)
    edge = np.exp(-(offsets**2) / 2)
    since = np.maximum(times[:, None, None] - delays[:, None] - deviation * offsets, 1e-30)
    laplace = 2j * np.pi * f[:, None]
    if rng.random() < 0.5:
        settling = log_uniform(rng, 1e-11, 1e-10, len(delays))
        filters = 1 / (1 + laplace * settling)
        steps = 1 - np.exp(-since / settling[:, None])
    else:
        losses = log_uniform(rng, 1e-7, 2e-6) * delays / 3e-9  # up to 4 dB at the top of the band
        filters = np.exp(-losses * np.sqrt(laplace))
        steps = erfc(losses[:, None] / (2 * np.sqrt(since)))
    return (filters * np.exp(-laplace * delays)) @ sizes, steps @ edge / edge.sum() @ sizes


def step_response(rng):
    scores = Scores("step response", "scikit-rf's `step_response`")
    rise_time = 0.25e-9
    times = np.linspace(0, 6e-9, 121)
    deviation = rise_time / 2.5631
    for _ in range(NUM_CASES):
        n = rng.integers(80, 200)
        f = 6e9 * np.arange(1, n + 1) / n
        count = rng.integers(1, 5)
        delays = rng.uniform(0.5e-9, 5e-9, count)
        sizes = rng.uniform(0.05, 0.3, count) * rng.choice([-1, 1], count)
        response, truth = echoes(rng, f, times, deviation, delays, sizes)
        s = response + log_uniform(rng, 1e-3, 3e-2) * noise(rng, n)
        regressor = gc.rf.NetworkRegressor(random_state=0, progress=False).fit(network(f, s))
        found = [each.ravel() for each in gc.rf.step_response(regressor, times, rise_time)]
        scores.add(truth, *found, peers_step(network(f, s), times, rise_time))
    return [scores.row()]


def peers_step(measured, times, rise_time):
    """Return scikit-rf's step response for the same Gaussian edge, which takes the place of its window."""
    whole = measured.extrapolate_to_dc(kind="cubic")
    whole.s = whole.s * np.exp(-2 * (np.pi * rise_time / 2.5631 * whole.f[:, None, None]) ** 2)
    axis, response = whole.step_response(window="boxcar", pad=20 * len(whole.f))
    return np.interp(times, axis, response.ravel())


# Internal and coupling Q


def circle_fit(f, s, start, diameter, is_sloping=False):
    """Return the internal and the coupling Q from least squares on a circle behind a cable, as in Probst (2015).

    It starts from the loaded resonance `start`. `diameter` is 1 for a notch, and 2 for a reflection. With `is_sloping`,
    the cable's gain may rise or fall along the sweep.
    """
    offsets = (f - start.frequency) / start.width
    edge = max(3, len(f) // 10)
    slopes = [
        np.polyfit(offsets[part], np.unwrap(np.angle(s[part])), 1)[0] for part in (slice(edge), slice(-edge, None))
    ]

    def solved(values):
        shift, log_width, slope = values[:3]
        rise = values[3] if is_sloping else 0
        cable = np.exp((rise + 1j * slope) * offsets)
        basis = np.c_[cable, cable / (1 + 2j * (offsets - shift) / np.exp(log_width))]
        coefficients = np.linalg.lstsq(basis, s, rcond=None)[0]
        return coefficients, (basis @ coefficients - s).view(float)

    starts = [[0, 0, slope, 0] if is_sloping else [0, 0, slope] for slope in (np.mean(slopes), 0)]
    fits = [least_squares(lambda values: solved(values)[1], each) for each in starts]
    best = min(fits, key=lambda fit: fit.cost).x
    level, depth = solved(best)[0]
    loaded = start.q / np.exp(best[1])
    share = -(depth / level).real / diameter
    return loaded / (1 - share), loaded / share


def quality_factors(rng):
    rows = []
    for coupling, diameter in (("notch", 1), ("reflection", 2)):
        scores = [Scores(f"{name} Q of a {coupling}", "a circle fit") for name in ("internal", "coupling")]
        for _ in range(NUM_CASES):
            internal = log_uniform(rng, 1e4, 1e6)
            coupled = internal * log_uniform(rng, 0.1, 5)
            loaded = 1 / (1 / internal + 1 / coupled)
            offsets = np.linspace(-1, 1, rng.integers(60, 300)) * rng.uniform(3, 10) + rng.uniform(-1, 1)
            f = 5e9 * (1 + offsets / loaded)
            tilt = 1 + 1j * rng.uniform(-0.5, 0.5)
            s = 1 - diameter * loaded / coupled * tilt / (1 + 2j * offsets)
            along = (offsets - offsets.mean()) / np.ptp(offsets)
            gain = np.exp(2j * np.pi * (rng.random() - rng.uniform(0, 1) * along)) * (1 + rng.normal(0, 0.01) * along)
            s = gain * s + log_uniform(rng, 1e-3, 2e-2) * noise(rng, len(f))
            estimator = fitted(f, s)
            if not (listed := gc.rf.quality_factors(estimator, coupling)):
                continue
            peer = circle_fit(f, s, estimator.report_.resonances[0], diameter)
            scores[0].add(internal, listed[0].q_internal, listed[0].q_internal_std, peer[0])
            scores[1].add(coupled, listed[0].q_coupling, listed[0].q_coupling_std, peer[1])
        rows += [each.row() for each in scores]
    return rows


# Modes


def modes(rng):
    peer = "scikit-rf's `VectorFitting`"
    residues = Scores("residues", peer)
    damping = Scores("damping ratios", peer)
    for _ in range(NUM_CASES):
        count = rng.integers(2, 4)
        f = np.linspace(10, 500, rng.integers(150, 300))
        ratios = log_uniform(rng, 0.005, 0.03, count)
        natural = 500 * (np.arange(count) + rng.uniform(0.35, 0.8, count)) / count
        poles = natural * (np.sqrt(1 - ratios**2) + 1j * ratios)
        shapes = poles.imag[:, None] * rng.uniform(0.3, 1, (count, 3)) * rng.choice([-1, 1], (count, 3))
        y = (1 / (f[:, None] - poles) - 1 / (f[:, None] + poles.conj())) @ shapes
        y = y + log_uniform(rng, 1e-3, 2e-2) * noise(rng, *y.shape)
        table = fitted(f, y).modes()
        if len(table) < count:
            continue
        own = np.abs(table.frequency - natural[:, None]).argmin(1)
        peer_ratios, peer_shapes = vector_fit(f, y, poles)
        residues.add(shapes.ravel(), table.residues[own].ravel(), table.residue_stds[own].ravel(), peer_shapes.ravel())
        damping.add(ratios, table.damping_ratio[own], table.damping_ratio_std[own], peer_ratios)
    return [residues.row(), damping.row()]


def vector_fit(f, y, near):
    """Return the damping ratios and the residues of three columns at the poles nearest these, given their number."""
    fit = skrf.vectorFitting.VectorFitting(network(f, np.c_[y, y[:, :1]].reshape(-1, 2, 2)))
    fit.vector_fit(n_poles_real=0, n_poles_cmplx=len(near))
    poles = fit.poles / (2j * np.pi)
    own = np.abs(poles - near[:, None]).argmin(1)
    return np.abs(poles.imag / np.abs(poles))[own], fit.residues[:3, own].T / (2j * np.pi)


# Relaxation times


def cell(rng, f):
    """Return the impedance of one or two depressed arcs behind a resistor and an inductor, and their distribution."""
    count = rng.integers(1, 3)
    times = 10 ** (rng.uniform(-4, -2.5) + rng.uniform(1, 2.5) * np.arange(count))
    exponents = rng.uniform(0.6, 0.9, count)
    sizes = log_uniform(rng, 10, 50, count)
    arcs = (sizes / (1 + (2j * np.pi * f[:, None] * times) ** exponents)).sum(1)

    def distribution(tau):
        angles = np.pi * exponents
        return (
            (np.sin(angles) / (np.cosh(exponents * np.log(tau[:, None] / times)) + np.cos(angles)))
            @ sizes
            / (2 * np.pi)
        )

    return rng.uniform(1, 20) + 2j * np.pi * f * rng.uniform(0, 1e-6), arcs, distribution


def tikhonov(f, z, tau, truth):
    """Return the non-negative ridge regression that is usual, with the best of eight strengths."""
    kernel = np.c_[np.log(tau[1] / tau[0]) / (1 + 2j * np.pi * f[:, None] * tau), np.ones(len(f)), 1j * f / f.max()]
    design = np.r_[(kernel / np.abs(z)[:, None]).real, (kernel / np.abs(z)[:, None]).imag]
    target = np.r_[(z / np.abs(z)).real, (z / np.abs(z)).imag, np.zeros(len(tau))]
    penalty = np.eye(len(tau), len(tau) + 2) / np.abs(z).max()
    fits = [nnls(np.r_[design, each * penalty], target, maxiter=10**5)[0][:-2] for each in np.logspace(-4, -0.5, 8)]
    return min(fits, key=lambda fit: rms(fit - truth))


def relaxation(rng):
    scores = Scores("relaxation times", "ridge regression, tuned on the truth")
    verdicts = {0.0: [], 0.02: [], 0.05: [], 0.1: []}
    for _ in range(NUM_CASES):
        f = np.logspace(5, -2, rng.integers(50, 90))
        series, arcs, distribution = cell(rng, f)
        errors = 1 + log_uniform(rng, 3e-4, 5e-3) * noise(rng, len(f))
        for drift, passed in verdicts.items():
            z = (series + arcs * (1 + drift * np.linspace(0, 1, len(f)))) * errors
            found = gc.impedance.relaxation_times(f, z)
            passed.append(found.is_causal)
            if not drift:
                truth = distribution(found.tau)
                scores.add(truth, found.mean, found.std, tikhonov(f, z, found.tau, truth))
    header = ["drift of the arcs", *(f"{100 * drift:.0f} %" for drift in verdicts)]
    print_table(header, [["spectra that pass", *(f"{100 * np.mean(each):.0f} %" for each in verdicts.values())]])
    print(
        f"Relaxation times within 15 % of the truth: {100 * np.mean(np.array(scores.errors) < 0.15):.0f} % of cases\n"
    )
    return [scores.row()]


# Sample paths


def paths(rng):
    x = np.sort(rng.uniform(0, 10, 200))
    y = 0.1 / (x - 5 - 0.1j) + np.exp(2j * x) + 0.01 * noise(rng, 200)
    new = np.linspace(-1, 11, 20_000)
    matern = gc.kernels.RealValuedKernel(gpytorch.kernels.MaternKernel(1.5))
    poles = gc.kernels.DelayedKernel(
        gc.kernels.SzegoKernel() + gc.kernels.ResonanceKernel().initialize(poles=[5 + 0.1j])
    )
    plane = rng.uniform(0, 5, (20_200, 2))
    cases = {
        "Matérn 3/2": (x, y, matern, new),
        "Szegő and a pole, delayed": (x, y, poles, new),
        "Matérn 3/2 on two inputs": (plane[:200], np.exp(1j * plane[:200].sum(1)), matern, plane[200:]),
    }
    unit = unit_seconds()
    rows = []

    def add_row(name, model, points, mean, std):
        seconds = median_seconds({name: lambda: model.sample_paths(100)(points)}, 3)[name]
        ratios = np.mean(np.abs(np.asarray(model.sample_paths(4000)(points[::200])) - mean) ** 2, 0) / std**2
        rows.append([name, f"{seconds / unit:.1f}", f"{ratios.min():.2f} to {ratios.max():.2f}"])

    for name, (inputs, targets, kernel, points) in cases.items():
        likelihood = gc.ComplexGaussianLikelihood().initialize(noise=1e-6)
        model = gc.ComplexExactGP(inputs, targets, likelihood, kernel).requires_grad_(False).eval()
        posterior = model(points[::200])
        add_row(name, model, points, posterior.mean.numpy(), posterior.stddev.numpy())
    for name, targets in {
        "a tone and a resonance": y,
        "a noisy resonance": y - np.exp(2j * x) + 0.1 * noise(rng, 200),
    }.items():
        estimator = fitted(x, targets)
        label = f"the estimator on {name}, {len(estimator.report_.weights)} kernels"
        add_row(label, estimator, new, *estimator.predict(new[::200], return_std=True, noise=0))
    print_table(["200 points", "100 paths at 20,000 points, in U", "variance of 4,000 paths / the posterior's"], rows)
    return []


# Measured data


def measured(folder):
    rows = []
    for path in sorted(folder.glob("survey/resonator_*.npz")):
        data = np.load(path)
        estimator = fitted(data["x"], data["y"])
        found = gc.rf.quality_factors(estimator, "notch")[0]
        start = estimator.report_.resonances[0]
        is_near = np.abs(data["x"] - start.frequency) < 2 * start.width
        plain = circle_fit(data["x"], data["y"], start, 1)
        sloping = circle_fit(data["x"][is_near], data["y"][is_near], start, 1, is_sloping=True)
        row = [path.stem if found.is_physical else f"{path.stem} (flagged)"]
        own = [(found.q_internal, found.q_internal_std), (found.q_coupling, found.q_coupling_std)]
        for (q, std), *peers in zip(own, plain, sloping, strict=True):
            row += [f"{q:,.0f} ± {std:,.0f}", *(f"{each:,.0f}" for each in peers)]
        rows.append(row)
    print_table(["curve", "internal Q", "circle", "sloping circle", "coupling Q", "circle", "sloping circle"], rows)

    data = np.load(folder / "whole/beam_three_points.npz")
    table = fitted(data["x"], data["y"]).modes()
    _, shapes = vector_fit(data["x"], data["y"], table.frequency)
    norms = np.linalg.norm(shapes, axis=1) * np.linalg.norm(table.residues, axis=1)
    assurance = (np.abs((shapes.conj() * table.residues).sum(1)) / norms) ** 2
    print(f"{table}\nModal assurance against vector fitting: {assurance.round(4)}\n")

    data = np.load(folder / "whole/stepped_two_port.npz")
    line = network(data["x"], data["y"].reshape(-1, 2, 2))
    regressor = gc.rf.NetworkRegressor(random_state=0, progress=False).fit(line)
    times = np.linspace(-0.5e-9, 3e-9, 351)
    response, std = gc.rf.step_response(regressor, times, 0.15e-9)
    difference = response[:, 0, 0] - peers_step(line.s11, times, 0.15e-9)
    print(f"Stepped line, S11: steps from {response[:, 0, 0].min():.3f} to {response[:, 0, 0].max():.3f}, ", end="")
    print(f"at most {np.abs(difference).max():.4f} from scikit-rf's, with deviations up to {std[:, 0, 0].max():.4f}")
    is_clear = np.abs(line.s[:, 1, 0]) > 0.5
    ratios = gc.rf.group_delay(regressor, line.f)[0][:, 1, 0] / line.s21.group_delay.real.ravel()
    departure = np.median(np.abs(ratios[is_clear] - 1))
    print(f"Its group delay where |S21| > 0.5 is a median {100 * departure:.1f} % from scikit-rf's\n")

    rows = []
    for path in [*sorted(folder.glob("survey/impedance_*.npz")), folder / "signals/battery_impedance.npz"]:
        data = np.load(path)
        f, z = (data[name] if name in data else np.r_[data[f"{name}_train"], data[f"{name}_test"]] for name in "xy")
        found = gc.impedance.relaxation_times(f, z)
        rows.append(
            [
                path.stem,
                found.is_causal,
                f"{100 * found.drift:.1f} %",
                f"{found.drift_gain:.0f}",
                f"{100 * rms(found.residuals):.2g} %",
            ]
        )
    print_table(["spectrum", "passes", "drift", "its gain in nats", "rms residual"], rows)


PARTS = {part.__name__: part for part in (paths, group_delay, step_response, quality_factors, modes, relaxation)}

if __name__ == "__main__":
    one_thread()
    describe_machine()
    warnings.simplefilter("ignore")
    folders = [Path(word) for word in sys.argv[1:] if word not in PARTS]
    for folder in folders:
        measured(folder)
    names = [word for word in sys.argv[1:] if word in PARTS] or ([] if folders else PARTS)
    if rows := [row for name in names for row in PARTS[name](np.random.default_rng(2026))]:
        print_table(HEADER, rows)
