"""Group delays, step responses, quality factors, modes and relaxation times, against closed forms and scikit-rf."""

import pickle

import numpy as np
import pytest
import reference
import skrf
from cases import close, smooth_estimator
from gpytorch.kernels import ConstantKernel
from scipy.integrate import trapezoid
from scipy.special import erfc, ndtr
from sklearn.exceptions import NotFittedError

import gpytorch_complex as gc
from gpytorch_complex import impedance
from gpytorch_complex.estimator import fitted_columns
from gpytorch_complex.rf import transforms
from gpytorch_complex.search.results import residues


def noisy(values, std, seed=0):
    return values + std * reference.complex_normal(np.random.default_rng(seed), *values.shape)


def fitted(x, y, **options):
    return gc.ComplexGPRegressor(random_state=0, **options).fit(x, y)


def assert_within_bars(found, std, truth, largest_std):
    """The bars hold the truth, and are no wider than stated."""
    assert np.all(abs(found - truth) < 4 * std) and np.max(std) < largest_std


# Group delay

F = np.linspace(1e9, 2e9, 41)
POLE = 1.5e9 + 6e7j


def delayed_pole(f):
    return np.exp(-2j * np.pi * 4e-9 * f) * 6e7 / (f - POLE)


def test_group_delay_of_a_resonance_behind_a_cable(monkeypatch):
    estimator = fitted(F, noisy(delayed_pole(F), 1e-3))
    new = np.linspace(1.1e9, 1.9e9, 17)
    delay, std = gc.rf.group_delay(estimator, new)
    assert_within_bars(delay, std, 4e-9 + (1 / (new - POLE)).imag / (2 * np.pi), 2e-11)
    monkeypatch.setattr(transforms, "_CHUNK_POINTS", 5)
    close(gc.rf.group_delay(estimator, new)[1], std, 1e-4)


def test_group_delay_of_a_network_matches_scikit_rf_on_a_dense_sweep():
    dense = skrf.data.ring_slot
    regressor = gc.rf.NetworkRegressor(random_state=0).fit(dense[::10])
    delay, std = gc.rf.group_delay(regressor, dense.frequency[1:-1])
    assert std.shape == delay.shape
    close(delay[:, 1, 0], dense.group_delay.real[1:-1, 1, 0], 1e-3)


def test_the_error_of_a_pure_delay_is_that_of_a_straight_line_through_the_phase():
    kernel = gc.kernels.DelayedKernel(gc.kernels.ScaleKernel(gc.kernels.RealValuedKernel(ConstantKernel())))
    estimator = fitted(F, noisy(np.exp(-2j * np.pi * 4e-9 * F), 0.01), kernel=kernel)
    [column] = fitted_columns(estimator)
    variances = np.mean(abs(column.mean_and_errors(F[::20])[1]) ** 2, 0) * len(F) / 0.01**2
    # The amplitude and the constant mean add 1 each. The delay adds half of (f - centre)^2 / var(f).
    close(variances / variances[1], (2 + (F[::20] - F.mean()) ** 2 / F.var() / 2) / 2, 0.15)
    assert 1.2 < variances[1] < 3.5


# Step response

HERTZ = np.linspace(0.05e9, 5e9, 100)
TIMES = np.linspace(-0.5e-9, 4e-9, 46)
RISE = 0.25e-9


@pytest.fixture(scope="module")
def line():
    """A two-port with two echoes in S11, a plain delay in S21 and S12, and an ideal match in S22."""
    s = np.zeros((100, 2, 2), complex)
    s[:, 0, 0] = noisy(np.exp(-2j * np.pi * HERTZ[:, None] * [1e-9, 2.5e-9]) @ [0.2, -0.3], 1e-3)
    s[:, 0, 1] = s[:, 1, 0] = noisy(0.5 * np.exp(-2j * np.pi * HERTZ * 1.5e-9), 1e-3, 1)
    return gc.rf.NetworkRegressor(random_state=0).fit(skrf.Network(f=HERTZ, s=s, f_unit="Hz"))


def edge(delay):
    return ndtr((TIMES - delay) * 2.563103 / RISE)


@pytest.mark.filterwarnings("error:The step response")
def test_step_response_of_echoes(line):
    response, std = gc.rf.step_response(line, TIMES, RISE)
    assert_within_bars(response[:, 0, 0], std[:, 0, 0], 0.2 * edge(1e-9) - 0.3 * edge(2.5e-9), 5e-3)
    assert_within_bars(response[:, 1, 0], std[:, 1, 0], 0.5 * edge(1.5e-9), 5e-3)
    assert abs(response[:, 1, 1]).max() < 1e-12 and std[:, 1, 1].max() < 1e-12


def test_step_response_matches_scikit_rfs():
    f = np.linspace(0, 5e9, 101)
    s = 0.4 * np.exp(-2j * np.pi * f * 1e-9) / (1 + 1j * f / 1e9)
    spectrum = np.exp(-2 * (np.pi * 0.4e-9 / 2.563103 * f) ** 2)
    times, expected = skrf.Network(f=f, s=s * spectrum, f_unit="Hz").step_response(window="boxcar", pad=5000)
    response, _ = gc.rf.step_response(fitted(f, noisy(s, 1e-5)), TIMES, 0.4e-9)
    close(response, np.interp(TIMES, times, expected.ravel()), 5e-3)


def test_the_deviation_of_a_step_is_that_of_the_exact_linear_functional():
    estimator = smooth_estimator().fit(HERTZ, noisy(0.3 / (1 + 1j * HERTZ / 2e9), 0.02))
    [column] = fitted_columns(estimator)
    f = np.linspace(5e6, 5e9, 500)
    weights = np.exp(2j * np.pi * TIMES[::9, None] * f) / f
    exact = weights @ column.noise_free(f)
    close(np.mean(abs(column.mean_and_errors(f)[1] @ weights.T) ** 2, 0) / exact.variance.numpy(), np.ones(6), 0.25)


def test_a_step_allows_for_the_skin_effect_below_the_band():
    s = np.exp(-2e-6 * np.sqrt(2j * np.pi * HERTZ) - 2j * np.pi * HERTZ * 1e-9)
    regressor = gc.rf.NetworkRegressor(random_state=0).fit(skrf.Network(f=HERTZ, s=noisy(s, 1e-3), f_unit="Hz"))
    late = np.array([3e-9, 6e-9])
    response, std = gc.rf.step_response(regressor, late, RISE)
    assert_within_bars(response.ravel(), std.ravel(), erfc(1e-6 / np.sqrt(late - 1e-9)), 0.02)


@pytest.mark.filterwarnings("error")
def test_an_edge_that_the_band_does_not_hold_is_named(line):
    with pytest.raises(UserWarning, match="at least 2e-10"):
        gc.rf.step_response(line, [1e-9], 0.13e-9)
    with pytest.raises(UserWarning, match="lower frequency"):
        gc.rf.step_response(line, [1e-9], 10e-9)


def test_a_response_before_the_edge_is_named_or_can_be_asked_for(recwarn):
    estimator = fitted(HERTZ[::2], noisy(0.2 * np.exp(2j * np.pi * HERTZ[::2] * 2e-9), 1e-4))
    close(gc.rf.step_response(estimator, TIMES - 3e-9, RISE)[0], 0.2 * edge(1e-9), 0.02)
    assert not [each for each in recwarn if "before the edge" in str(each.message)]
    with pytest.warns(UserWarning, match="before the edge"):
        gc.rf.step_response(estimator, TIMES, RISE)


@pytest.mark.parametrize(
    ("times", "rise_time", "message"),
    [([1.0], RISE, "too many"), ([np.nan], RISE, "finite"), ([], RISE, "vector"), ([0.0], -1, "positive")],
)
def test_bad_times_are_refused(times, rise_time, message, line):
    with pytest.raises(ValueError, match=message):
        gc.rf.step_response(line, times, rise_time)


def test_results_need_a_fit_of_one_sweep():
    with pytest.raises(NotFittedError):
        gc.rf.group_delay(gc.rf.NetworkRegressor(), F)
    with pytest.raises(TypeError, match="predict_derivative"):
        gc.rf.group_delay(gc.kernels.SzegoKernel(), F)
    with pytest.raises(ValueError, match="one real input"):
        gc.rf.group_delay(smooth_estimator().fit(np.c_[F, F**2], delayed_pole(F)), F)


def test_plots_draw_the_results(line):
    [profile] = gc.plot.step_response(line, TIMES, RISE, z0=50).lines
    close(np.interp([0, 1.75e-9, 4e-9], *profile.get_data()), [50, 75, 50 * 0.9 / 1.1], 0.01)
    [delay] = gc.plot.group_delay(line, column=2).lines
    close(delay.get_ydata(), np.full(len(delay.get_xdata()), 1.5e-9), 0.01)


# Internal and coupling Q

NEAR = 5e9 * (1 + np.linspace(-5, 6, 81) / 20_000)


def resonator(depth, turns=0.7, std=2e-3):
    cable = 0.3 * np.exp(-2j * np.pi * turns * np.linspace(0, 1, 81) + 1j)
    return noisy(cable * (1 - depth / (1 + 2j * 20_000 * (NEAR / 5e9 - 1))), 0.3 * std)


def delayed(kernel):
    return {"kernel": gc.kernels.DelayedKernel(kernel)}


@pytest.mark.parametrize(
    ("coupling", "depth", "turns", "convention", "options"),
    [
        ("notch", 0.8 + 0.3j, 0.7, np.asarray, {}),
        ("notch", 0.3 - 0.1j, 0.1, np.conj, {}),
        ("reflection", 1.6, 0.0, np.asarray, {}),
        ("notch", 0.8 + 0.3j, 0.7, np.asarray, delayed(gc.kernels.SzegoKernel() + gc.kernels.ResonanceKernel())),
    ],
)
def test_internal_and_coupling_q(coupling, depth, turns, convention, options):
    estimator = fitted(NEAR, convention(resonator(depth, turns)), **options)
    [found] = gc.rf.quality_factors(estimator, coupling)
    share = depth.real / (1 if coupling == "notch" else 2)
    assert_within_bars(found.q_internal, found.q_internal_std, 20_000 / (1 - share), 0.03 * found.q_internal)
    assert_within_bars(found.q_coupling, found.q_coupling_std, 20_000 / share, 0.03 * found.q_coupling)
    assert found.is_physical and 1 / found.q_internal + 1 / found.q_coupling == pytest.approx(1 / found.q_loaded)


@pytest.mark.parametrize(("depth", "message"), [(1.3, "negative internal Q: it is deeper"), (-0.5, "it is a peak")])
def test_a_depth_that_gives_a_negative_q_is_flagged(depth, message):
    with pytest.warns(UserWarning, match=message):
        [found] = gc.rf.quality_factors(fitted(NEAR, resonator(depth)), "notch")
    assert not found.is_physical and found.q_internal == pytest.approx(20_000 / (1 - depth), 0.05)


def test_the_coupling_chooses_a_networks_entry():
    through = resonator(0.6, 0)
    s = np.stack([through - through[0], through, through, through - through[0]], 1).reshape(-1, 2, 2)
    regressor = gc.rf.NetworkRegressor(random_state=0).fit(skrf.Network(f=NEAR, s=s, f_unit="Hz"))
    [found] = gc.rf.quality_factors(regressor, "notch")
    assert found.q_internal == pytest.approx(50_000, 0.02)
    assert gc.rf.quality_factors(regressor.estimator_, "notch", 2) == gc.rf.quality_factors(regressor, "notch", "S21")
    with pytest.raises(ValueError, match="from 0 to 3"):
        gc.rf.quality_factors(regressor.estimator_, "notch")
    with pytest.raises(ValueError, match="'notch' or 'reflection'"):
        gc.rf.quality_factors(regressor, "hanger")


# Residues and modes

POLES = np.array([120 + 2j, 310 + 3j])
SHAPES = np.array([[2, -1j, 0], [1, 3, -2]])


@pytest.fixture(scope="module")
def structure():
    f = np.linspace(10, 400, 120)
    return fitted(f, noisy(1 / (f[:, None] - POLES) @ SHAPES + 0.05, 2e-3))


def test_one_table_of_modes_with_a_node_in_one_column(structure):
    modes = structure.modes()
    assert_within_bars(modes.frequency, modes.frequency_std, POLES.real, 0.02)
    assert_within_bars(modes.damping_ratio, modes.damping_ratio_std, POLES.imag / abs(POLES), 2e-4)
    assert_within_bars(modes.residues, modes.residue_stds, SHAPES, 0.02)
    assert len(structure.report_[2].resonances) == 1 and len(repr(modes).splitlines()) == 3


def test_a_resonance_has_its_residue_and_still_unpacks_as_six_numbers(structure, tmp_path):
    gc.save(structure, tmp_path / "fit.pt")
    for estimator in (structure, gc.load(tmp_path / "fit.pt"), pickle.loads(pickle.dumps(structure))):
        found = min(estimator.report_[1].resonances)
        assert_within_bars(found.residue, found.residue_std, -1j, 0.02)
        assert len(found) == 6 and abs(found.pole - POLES[0]) < 0.05


@pytest.mark.parametrize("n", [40, 60])
def test_a_residue_on_a_logarithmic_axis_and_from_the_nearest_points(n, monkeypatch):
    monkeypatch.setattr(residues, "_MAX_DENSE_POINTS", 50)
    f = np.geomspace(1, 1e3, n)
    kernel = gc.kernels.LogInputKernel(gc.kernels.SzegoKernel() + gc.kernels.ResonanceKernel())
    [found] = fitted(f, noisy((2 - 1j) / (f - 30 - 3j), 1e-3), kernel=kernel).report_.resonances
    assert_within_bars(found.residue, found.residue_std, 2 - 1j, 0.03)


def test_a_fit_without_resonances_has_an_empty_table():
    modes = smooth_estimator().fit(F, np.exp(1j * F / 1e9)).modes()
    assert len(modes) == 0 and modes.residues.shape == (0, 1) and repr(modes) == "no resonance"


# Relaxation times


def arcs(f, drift=0.0):
    growth = 1 + drift * np.linspace(0, 1, len(f))
    return (
        5
        + 2j * np.pi * f * 1e-6
        + growth * (np.array([20, 30]) / (1 + (2j * np.pi * f[:, None] * [1e-3, 0.1]) ** 0.8)).sum(1)
    )


def spectrum(n, drift=0.0):
    f = np.logspace(5, -2, n)
    return f, arcs(f, drift) * noisy(np.ones(n), 2e-3)


@pytest.mark.parametrize("n", [60, 3 * impedance._MAX_ROWS + 1])
def test_relaxation_times_of_two_arcs(n):
    found = gc.impedance.relaxation_times(*spectrum(n))
    shapes = np.sin(0.8 * np.pi) / (np.cosh(0.8 * np.log(found.tau[:, None] / [1e-3, 0.1])) + np.cos(0.8 * np.pi))
    truth = shapes @ [20, 30] / (2 * np.pi)
    assert np.linalg.norm(found.mean - truth) < 0.15 * np.linalg.norm(truth)
    assert np.mean(abs(found.mean - truth) < 2 * found.std) > 0.85 and found.std.max() < 0.15 * truth.max()
    assert trapezoid(found.mean, np.log(found.tau)) == pytest.approx(50, 0.02)
    assert found.is_causal and found.noise == pytest.approx(2e-3, 0.25)
    assert np.sqrt(np.mean(abs(found.residuals) ** 2)) == pytest.approx(2e-3, 0.25)


@pytest.mark.parametrize(("drift", "passes"), [(0.1, False), (0.02, True)])
def test_the_verdict_on_a_cell_that_drifts(drift, passes):
    found = gc.impedance.relaxation_times(*spectrum(50, drift))
    assert found.is_causal == passes and 0.3 * drift < found.drift < drift


@pytest.mark.parametrize(("scatter", "passes"), [(0.06, True), (0.2, False)])
def test_too_much_scatter_does_not_pass(scatter, passes):
    f, z = spectrum(30)
    assert gc.impedance.relaxation_times(f, z * noisy(np.ones(30), scatter, 1)).is_causal == passes


def test_a_wrong_sign_fails_and_a_blocking_electrode_with_a_gap_passes():
    f, z = spectrum(40)
    assert not gc.impedance.relaxation_times(f, z.conj()).is_causal
    z = 1e6 * (arcs(f) + 10 / (2j * np.pi * f) ** 0.9)
    z[7] = np.nan
    found = gc.impedance.relaxation_times(f, z)
    assert found.is_causal and np.flatnonzero(np.isnan(found.residuals)).tolist() == [7]
    close(gc.plot.relaxation_times(found).lines[0].get_ydata(), found.mean)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f, z: (f - f.min(), z), "positive hertz"),
        (lambda f, z: (f, z.real), "z is real"),
        (lambda f, z: (f, z[1:]), "two vectors"),
        (lambda f, z: (f[:7], z[:7]), "8 frequencies"),
        (lambda f, z: (f, z - z[0]), "a zero"),
    ],
)
def test_a_spectrum_that_cannot_be_analysed_is_refused(spoil, message):
    with pytest.raises(ValueError, match=message):
        gc.impedance.relaxation_times(*spoil(*spectrum(8)))
