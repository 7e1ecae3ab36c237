"""The resonances of a report, and the error bars on them, on delays and on lines."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import reference
import skrf
from cases import close
from scipy.optimize import least_squares
from sweeps import KINDS, lorentzian, noise, sweep

import gpytorch_complex as gc
from gpytorch_complex._helpers.rounding import with_error
from gpytorch_complex.command import main
from gpytorch_complex.search.results.resonances import resonances

pytestmark = pytest.mark.filterwarnings("ignore:The fit leaves clear structure")

CENTRE = 5e9
Q = 20_000
WIDTH = CENTRE / Q


def band(widths, n):
    return CENTRE + WIDTH * widths * np.linspace(-0.5, 0.5, n)


def report_of(f, y, rms, seed=0, **options):
    y = y + noise(np.random.default_rng(seed), y.shape, rms)
    return gc.ComplexGPRegressor(random_state=0, **options).fit(f, y).report_


def is_near(value, truth, std):
    return abs(value - truth) < 3.5 * std


def least_squares_errors(curve, truth, rms):
    """The Cramér-Rao bound of a curve with real parameters."""
    jacobian = least_squares(lambda values: (curve(*values) - curve(*truth)).view(float), truth).jac
    return np.sqrt(np.linalg.inv(jacobian.T @ jacobian).diagonal() / 2) * rms


@pytest.mark.parametrize("is_given", [False, True])
def test_a_plain_notch_has_the_errors_of_least_squares(is_given):
    def notch(shift, breadth, *parts):
        level, depth = np.array(parts, float).view(complex)
        return level - depth / (1 + 2j * ((f - CENTRE) / WIDTH - shift) / breadth)

    f = band(8, 61)
    truth = (0, 1, 1, 0, 0.6, 0)
    kernel = gc.kernels.ResonanceKernel() if is_given else "auto"
    report = report_of(f, notch(*truth), 0.01, kernel=kernel)
    [found] = report.resonances
    shift_std, breadth_std, *_ = least_squares_errors(notch, truth, 0.01)
    expected = [shift_std * WIDTH, breadth_std * WIDTH, breadth_std * Q]
    assert [found.frequency_std, found.width_std, found.q_std] == pytest.approx(expected, rel=0.25)
    assert is_near(found.frequency, CENTRE, found.frequency_std) and is_near(found.q, Q, found.q_std)
    assert found.q == pytest.approx(found.frequency / found.width) and found.q_std < 0.02 * Q
    assert f"Q {with_error(found.q, found.q_std)}" in repr(report)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("is_given", [False, True])
def test_a_resonance_without_noise(is_given):
    f = band(8, 31)
    kernel = gc.kernels.SzegoKernel() + gc.kernels.ResonanceKernel() if is_given else "auto"
    [found] = report_of(f, 1 - 0.5 * lorentzian(f, CENTRE, Q), 0, kernel=kernel).resonances
    assert is_near(found.q, Q, found.q_std) and found.q_std < 1e-5 * Q


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_scale_around_a_given_kernel_counts_in_its_residues(scale):
    kernel = gc.kernels.ScaleKernel(gc.kernels.ResonanceKernel()).initialize(outputscale=scale)
    f = band(8, 41)
    kernel.raw_outputscale.requires_grad_(False)
    [found] = report_of(f, 1 - 0.5 * lorentzian(f, CENTRE, Q), 0.01, kernel=kernel).resonances
    assert is_near(found.q, Q, found.q_std)


def test_the_errors_of_mixed_sweeps_are_as_large_as_stated():
    scores = []
    for seed in range(16):
        made = sweep(500 + seed, KINDS[seed % 4], 41, 0.005)
        for each in gc.ComplexGPRegressor(random_state=0).fit(made.f, made.y).report_.resonances:
            i = abs(made.centres - each.frequency).argmin()
            scores += [(each.frequency - made.centres[i]) / each.frequency_std, (each.q - made.qs[i]) / each.q_std]
    assert len(scores) >= 36 and 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_wide_notch_comes_before_a_blip():
    f = band(2, 121)
    y = 1 - 0.9 * lorentzian(f, CENTRE, Q) + 0.2j * lorentzian(f, CENTRE - 0.1 * WIDTH, 40 * Q)
    wide, blip = report_of(f, y, 0.01).resonances
    assert is_near(wide.q, Q, wide.q_std) and is_near(blip.q, 40 * Q, blip.q_std)


@pytest.mark.parametrize(("turns", "rms"), [(0.0, 0.003), (0.4, 0.0003), (0.15, 0.015)])
def test_a_resonance_that_fills_the_sweep_is_listed(turns, rms):
    f = band(1.2, 61)
    y = (1 - 0.7 * lorentzian(f, CENTRE, Q)) * np.exp(-2j * np.pi * turns * (f - f[0]) / np.ptp(f))
    [found] = report_of(f, y, rms).resonances
    assert is_near(found.q, Q, found.q_std)


@pytest.mark.parametrize(("apart", "count"), [(0.3, 1), (0.6, 2)])
def test_a_doublet_is_two_once_it_is_more_than_a_jittering_centre(apart, count):
    f = band(10, 101)
    centres = CENTRE + WIDTH * apart * np.array([-0.5, 0.5])
    report = report_of(f, 1 - lorentzian(f[:, None], centres, Q) @ [0.3, 0.4], 2e-4)
    assert len(report.resonances) == count and np.sum(abs(report.poles - CENTRE) < WIDTH) == 2
    for found, centre in zip(report.resonances, centres[::-1], strict=False):
        assert is_near(found.frequency, centre, found.frequency_std) and found.q == pytest.approx(Q, rel=0.01)


@pytest.mark.parametrize("ripple", [np.sin, lambda phase: np.exp(1j * phase), lambda phase: np.exp(-1j * phase)])
def test_the_poles_of_a_ripple_are_not_listed(ripple):
    f = band(10, 61)
    background = (1 + 0.08 * ripple(np.linspace(0, 9, 61))) * np.exp(-1j * np.linspace(0, 3, 61))
    [found] = report_of(f, background * (1 - 0.6 * lorentzian(f, CENTRE, Q)), 0.002).resonances
    assert is_near(found.q, Q, found.q_std) and report_of(f, background, 0.002).resonances == []


def test_a_logarithmic_sweep_lists_what_rings_and_no_relaxation():
    f = np.geomspace(1, 1e4, 120)
    y = 1 / (1 + 1j * f / 10) + 0.1 / (1 - (f / 800) ** 2 + 1j * f / (800 * 5))
    report = report_of(f, y, 0.002)
    [found] = report.resonances
    assert is_near(found.q, math.sqrt(5**2 - 0.25), found.q_std) and found.q_std < 0.1


@pytest.mark.parametrize(
    ("poles", "errors", "heights", "listed"),
    [
        ([5 + 0.1j], [0.03], [1], [5]),
        ([5 + 0.1j], [0.04], [1], []),  # its width may be zero
        ([5 + 0.1j], [np.inf], [1], [5]),
        ([5 + 0.1j], [np.nan], [1], [5]),
        ([5 + 0.1j], [0], [0.025], [5]),
        ([5 + 0.1j], [0], [0.015], []),  # faint
        ([5 + 2j], [0], [0.09], [5]),
        ([5 + 2j], [0], [0.07], []),  # no steeper than the background
        ([0.6 + 0.1j, 9.9 + 0.3j], [0, 0], [1, 1], [9.9, 0.6]),
        ([0.1 + 0.1j, 9.9 + 0.5j], [0, 0], [1, 1], []),  # a Q below 1, and one flank alone
        ([5 + 0.2j, 5.3 + 0.2j], [0.06, 0.06], [1, 0.9], [5, 5.3]),
        ([5 + 0.2j, 5.3 + 0.2j], [0.06 + 0.1j, 0.06 + 0.1j], [1, 1], [5.15]),  # blurred
        ([3 + 0.2j, 7 - 0.2j], [0, 0], [1, 0.3], [3]),
        ([3 + 0.2j, 7 - 0.2j], [0, 0], [1, 0.6], []),  # as much across the axis
        ([3 + 0.2j, 7 + 1j], [0.002, 0.01], [1, 1], [7, 3]),
        ([3 + 0.2j, 7 + 1j], [0.002, 0.03], [1, 1], [3]),  # cancelled by the rest
        ([3 + 0.2j, 7 + 1j], [0.002, 0.03], [0.3, 1], [7, 3]),  # but a blip hides nothing
        ([5 + 1j], [0], [4], [5]),
        ([5 + 1j], [0], [5], []),  # stronger than the signal
    ],
)
def test_each_side_of_each_rule(poles, errors, heights, listed):
    """The real part of an error here is that of the half-width, and the imaginary part that of the centre."""
    x = np.linspace(0, 10, 500)
    poles = np.array(poles)
    errors = np.array(errors, complex)
    swapped = np.c_[errors.imag, errors.real].view(complex)[:, 0]
    found = resonances(poles, swapped, heights * abs(poles.imag), x, np.exp(1j * x), False)
    assert [each.frequency for each in found] == pytest.approx(listed)


def test_a_pole_on_a_logarithmic_axis_is_stated_in_hertz():
    x = np.geomspace(1, 1e3, 200)
    pole = np.log(50 + 2j)
    [found] = resonances(np.array([pole]), np.array([1e-3 + 2e-3j]), np.ones(1), x, 1 / (np.log(x) - pole), True)
    assert found[:5] == pytest.approx((50, 4, 12.5, 0.05, 0.2), rel=0.01)


def test_the_delay_of_a_notch_is_sharp_and_that_of_a_leaking_peak_is_not():
    f = band(10, 61)
    delay = 1.3 / np.ptp(f)
    peak = 0.6 * lorentzian(f, CENTRE, Q)
    notched, leaking = (report_of(f, y * np.exp(-2j * np.pi * delay * f), 0.005) for y in (1 - peak, 0.02 + peak))
    for report in (notched, leaking):
        assert abs(report.delays[0] - delay) < 2.5 * report.delay_stds[0]
    assert notched.delay_stds[0] < 0.002 * delay and 0.01 * delay < leaking.delay_stds[0] < 0.2 * delay


@pytest.mark.parametrize("is_given", [False, True])
def test_lines_have_errors_near_the_bound_of_least_squares(is_given):
    t = np.linspace(0, 10, 60)
    frequencies = np.array([0.7, -0.3])
    sizes = np.array([1, 0.2])
    kernel = gc.kernels.SpectralMixtureKernel(2) if is_given else "auto"
    report = report_of(t, np.exp(2j * np.pi * t[:, None] * frequencies) @ sizes, 0.02, kernel=kernel)
    ratios = report.frequency_stds / (0.02 / (2 * np.pi * sizes * t.std() * math.sqrt(2 * len(t))))
    assert ((ratios > 0.7) & (ratios < 2)).all() and is_near(
        report.frequencies, frequencies, report.frequency_stds
    ).all()
    close(report.delay_stds, report.frequency_stds)


def test_the_error_of_a_plane_wave_is_shaped_as_its_frequency():
    x = np.random.default_rng(0).uniform(0, [1, 100], (50, 2))
    report = report_of(x, np.exp(2j * np.pi * x @ [1.5, -0.02]), 0.02)
    assert (
        report.frequency_stds.shape == (1, 2) and is_near(report.frequencies, [1.5, -0.02], report.frequency_stds).all()
    )
    assert 50 < report.frequency_stds[0, 0] / report.frequency_stds[0, 1] < 200


@pytest.mark.parametrize("is_given", [False, True])
def test_shared_poles_gain_from_every_column_but_a_copy(is_given):
    def q_std(columns):
        reports = gc.ComplexGPRegressor(kernel, random_state=0, share=True).fit(f, columns).report_
        [found], *others = (report.resonances for report in reports)
        assert all(each == [found] for each in others) and repr(reports).count("resonance at") == 1
        assert is_near(found.q, Q, found.q_std)
        return found.q_std

    f = band(8, 41)
    kernel = gc.kernels.ResonanceKernel() if is_given else "auto"
    y = lorentzian(f[:, None], CENTRE, Q) * 1j ** np.arange(4) + noise(np.random.default_rng(0), (41, 4), 0.005)
    alone = gc.ComplexGPRegressor(kernel, random_state=0).fit(f, y[:, 0]).report_.resonances[0].q_std
    assert q_std(y) == pytest.approx(alone / 2, rel=0.25) and q_std(y[:, [0, 0]]) == pytest.approx(alone, rel=0.25)


def test_a_mirrored_network_does_not_count_its_points_twice():
    f = np.linspace(0.1e9, 3e9, 60)
    y = 0.03j * (f / 1.5e9) / (1 - (f / 1.5e9) ** 2 + 0.05j * f / 1.5e9) + noise(np.random.default_rng(0), 60, 0.003)
    report = gc.rf.NetworkRegressor(random_state=0).fit(skrf.Network(f=f, s=y, f_unit="Hz")).report_
    [plain] = report_of(f, y, 0).resonances
    [found] = report.resonances
    assert "mirrored" in report.winner and is_near(found.q, 20, found.q_std) and found.q_std > 0.8 * plain.q_std


def test_a_resonance_on_few_noisy_points_is_not_given_up_for_an_interpolant():
    made = sweep(20050, "flat", 20, 0.05)
    report = report_of(made.f, made.y, 0)
    [found] = report.resonances
    assert "interpolating" not in report.winner and is_near(found.q, made.qs[0], found.q_std)


def test_an_imbalanced_receiver_has_one_resonance_and_a_step_has_none():
    f = band(8, 40)
    peak = lorentzian(f, CENTRE, Q)
    imbalanced = report_of(f, peak + 0.15 * peak.conj(), 0.005)
    step = report_of(f, 1 + 1j * (f > CENTRE), 0.02)
    [found] = imbalanced.resonances
    assert is_near(found.q, Q, found.q_std) and step.resonances == []
    assert step.winner.startswith("WidelyLinear")


def test_a_whole_sweep():
    made = sweep(3, "cable", 2000, 0.01)
    report = gc.ComplexGPRegressor(random_state=0).fit(made.f, made.y).report_
    [found] = report.resonances
    assert is_near(found.q, made.qs[0], found.q_std) and found.q_std < 0.005 * found.q


def test_the_command_states_what_the_report_holds(tmp_path, capsys):
    made = sweep(2, "cable", 41, 0.003)
    np.savetxt(tmp_path / "a.csv", np.c_[made.f, made.y.real, made.y.imag], delimiter=",", header="f (Hz),re,im")
    assert main(["fit", str(tmp_path / "a.csv"), "--json", "--save", str(tmp_path / "a.pt")]) == 0
    [column] = json.loads(capsys.readouterr().out)["columns"]
    report = gc.load(tmp_path / "a.pt").report_
    [found] = report.resonances
    assert column["resonances"] == [found._asdict()] and column["delay_stds"] == report.delay_stds.tolist() != []
    assert main(["fit", str(tmp_path / "a.csv")]) == 0
    assert f"{with_error(found.frequency / 1e9, found.frequency_std / 1e9)} GHz, Q " in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("suffix", ["pt", "pickle"])
@pytest.mark.parametrize("name", ["version_1/estimator", "version_2/estimator", "version_2/estimator_shared"])
def test_an_earlier_release_has_its_resonance_without_errors(name, suffix):
    path = Path(__file__).parents[1] / "saved" / f"{name}.{suffix}"
    reports = (gc.load(path) if suffix == "pt" else pickle.loads(path.read_bytes())).report_
    report = reports[0] if isinstance(reports, list) else reports
    [found] = report.resonances
    assert found[:3] == pytest.approx((2.4, 0.2, 12), rel=0.05) and np.isnan(found[3:]).all()
    assert report.delay_stds.shape == report.delays.shape and "resonance at 2.4" in repr(reports).replace("2.39", "2.4")


@pytest.mark.parametrize("seed", [12, 69])
def test_two_poles_that_coincide_are_one_resonance(seed):
    """On a sloping gain the search may draw a notch with two poles at one place, neither of which the data fix."""
    offsets = np.linspace(-4, 5, 80)
    along = np.linspace(0, 1, 80)
    y = np.exp(-1.2j * np.pi * along) * (1 - 0.9 / (1 + 2j * offsets)) * (1 + 0.02 * along)
    y = y + 2e-3 * reference.complex_normal(np.random.default_rng(seed), 80)
    [found] = gc.ComplexGPRegressor(random_state=0).fit(5e9 * (1 + offsets / 2e4), y).report_.resonances
    assert abs(found.q - 2e4) < 4 * found.q_std < 500


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", [1, 3, 4, 5])
def test_an_estimator_of_any_version_has_a_table_of_modes(version):
    estimator = gc.load(Path(__file__).parents[1] / "saved" / f"version_{version}" / "estimator.pt")
    assert estimator.modes().residues.item() == pytest.approx(0.2, rel=0.1)
    assert np.isnan(estimator.report_.resonances[0].residue) == (version < 5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_saved_estimator_keeps_its_errors():
    path = Path(__file__).parents[1] / "saved" / "version_3" / "estimator.pt"
    [found], [pickled] = (
        e.report_.resonances for e in (gc.load(path), pickle.loads(path.with_suffix(".pickle").read_bytes()))
    )
    assert found == pickled and is_near(found.q, 12, found.q_std)


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (7454.6, 2.3, "7455 ± 2"),
        (7454.62, 1.43, "7454.6 ± 1.4"),
        (80_812, 930, "80800 ± 900"),
        (-0.00004, 0.002, "0.000 ± 0.002"),
        (4.01561e-8, 3.2e-11, "(4.016 ± 0.003)e-08"),
        (5_000_008_020, 480, "(5.0000080 ± 0.0000005)e+09"),
        (12.3456789, math.nan, "12.3457"),
        (12.3456789, math.inf, "12.3457 ± inf"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, std, text):
    assert with_error(value, std) == text


@pytest.mark.parametrize(("height", "count"), [(0.008, 1), (0.012, 2)])
def test_a_blip_on_the_flank_of_a_tall_peak_must_have_a_hundredth_of_its_height(height, count):
    x = np.linspace(1, 3, 2001)
    poles = np.array([1.9 + 0.01j, 2.1 + 0.004j])
    residues = np.array([1, height]) * poles.imag
    y = 1 / (x[:, None] - poles) @ residues
    assert len(resonances(poles, np.full(2, 1e-5 + 1e-5j), residues, x, y, False)) == count
