"""Saving and loading, and the files and pickles of earlier releases."""

import gzip
import pickle
import zipfile
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from cases import StockGP, close, kernel_of, likelihood_of, log_likelihood, smooth_estimator
from every_model import Variational
from saved_kinds import KINDS, LINE, RESPONSE, X, Y, behaviour
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import gpytorch_complex as gc
from gpytorch_complex.persistence.files import VERSION

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pt"


def reloaded(thing, path, **kwargs):
    gc.save(thing, path)
    return gc.load(path, **kwargs)


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip_before_and_after_predicting(kind, path):
    thing = KINDS[kind]()
    for _ in range(2):
        close(behaviour(reloaded(thing, path, map_location="cpu")), behaviour(thing), 1e-12)
    assert torch.load(path, weights_only=True)["version"] == VERSION


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_files_of_every_release_open_with_the_same_predictions(version):
    folder = SAVED / f"version_{version}"
    expected = torch.load(folder / "predictions.pth")
    assert expected.keys() == {file.stem for file in folder.glob("*.pt")}
    for name, predictions in expected.items():
        close(behaviour(gc.load(folder / f"{name}.pt")), predictions, 1e-7)


def test_priors_constraints_and_frozen_parameters_survive(path):
    model = KINDS["complex_input_kernels"]()
    model.likelihood.raw_noise.requires_grad_(False)
    loaded = reloaded(model, path)
    close(log_likelihood(loaded), log_likelihood(model), 1e-12)
    results = [gc.fit(each, initialize=False, max_iterations=3) for each in (loaded, model)]
    assert results[0].log_marginal_likelihood == pytest.approx(results[1].log_marginal_likelihood)
    assert loaded.likelihood.noise.item() == 1


def test_an_estimator_keeps_its_report_and_settings_and_can_be_refitted(path):
    frame = pd.DataFrame({"GHz": LINE})
    estimator = smooth_estimator().set_params(random_state=np.random.RandomState(3)).fit(frame, RESPONSE)
    loaded = reloaded(estimator, path)
    assert repr(loaded.report_) == repr(estimator.report_) and list(loaded.feature_names_in_) == ["GHz"]
    close(loaded.fit(frame, Y).predict(frame), estimator.fit(frame, Y).predict(frame))


def test_map_location_moves_data_and_parameters(path):
    loaded = reloaded(KINDS["exact"](), path, map_location="meta")
    assert all(t.is_meta for t in (*loaded.parameters(), *loaded.buffers(), *loaded.train_inputs, loaded.train_targets))


def test_a_users_classes_load_when_named(path):
    model = StockGP(X, Y, likelihood_of(), kernel_of("complex")).eval()
    expected = model(X + 1).mean
    with pytest.raises(ValueError, match=r"classes=\[StockGP\]"):
        reloaded(model, path)
    close(gc.load(path, classes=[StockGP])(X + 1).mean, expected, 1e-12)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    model = KINDS["exact"]()
    gc.save(model, path)
    old = path.read_bytes()

    def disk_full(content, file):
        file.write(b"half")
        raise OSError("no space left")

    with pytest.raises(TypeError, match="model.k_rr, a function"):
        gc.save(gc.kernels.BlockKernel(lambda x1, x2: x1 @ x2.mT), path)
    monkeypatch.setattr(torch, "save", disk_full)
    with pytest.raises(OSError, match="no space"):
        gc.save(model, path)
    assert path.read_bytes() == old and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes().replace(Y.numpy().tobytes(), bytes(192))), "damaged"),
        (lambda path: path.write_text("frequency,re,im"), "not written by gc.save"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "not written by gc.save"),
        (lambda path: torch.save(gpytorch.kernels.RBFKernel(), path), "more than tensors and plain values"),
        (lambda path: torch.save({**torch.load(path), "version": VERSION + 1}, path), "Upgrade"),
        (lambda path: torch.save({**torch.load(path), "object": {"kind": "module"}}, path), "damaged"),
    ],
)
def test_a_bad_file_gets_a_clear_error(spoil, message, path):
    gc.save(KINDS["exact"](), path)
    spoil(path)
    with pytest.raises(ValueError, match=message):
        gc.load(path)


def test_loading_runs_no_code(path):
    marker = path.with_name("marker")

    class Toucher:
        def __reduce__(self):
            return Path.touch, (marker,)

    torch.save({"format": "gpytorch_complex", "version": 1, "object": Toucher()}, path)
    with pytest.raises(ValueError, match="not written by gc.save"):
        gc.load(path)
    assert not marker.exists()


def test_an_older_torch_gets_a_warning(path, monkeypatch):
    gc.save(KINDS["exact"](), path)
    monkeypatch.setattr(torch, "__version__", "2.9.1+cpu")
    with pytest.warns(UserWarning, match="torch 2.10 or later"):
        gc.load(path)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("file", sorted(SAVED.glob("*/*.pickle")), ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_released_pickles_open_with_the_same_predictions(file):
    thing = pickle.loads(file.read_bytes())
    close(behaviour(thing), torch.load(file.with_name("predictions.pth"))[file.stem], 1e-7)
    if file.stem == "estimator":
        assert thing.report_.winner in repr(thing.report_) and clone(thing).get_params() == thing.get_params()


def test_a_released_pickle_of_a_stock_model_keeps_its_cached_solver():
    """GPyTorch pickles a model with its prediction cache, which here holds our state-space smoother."""
    model = pickle.loads(gzip.decompress((SAVED / "stock_model_of_e83bf36.pickle.gz").read_bytes()))
    new = torch.linspace(1, 5, 7, dtype=torch.float64)
    assert model.prediction_strategy is not None
    cached = model(new)
    fresh = model.train().eval()(new)
    close(cached.mean, fresh.mean, 1e-9)
    close(cached.variance, fresh.variance, 1e-9)


@pytest.mark.parametrize("setting", [{"save.compute_crc32": False}, {"load.mmap": True}], ids=str)
def test_torchs_own_settings_for_files_change_nothing(setting, path):
    config = pytest.importorskip("torch.utils.serialization.config")
    with config.patch(setting):
        close(reloaded(kernel_of("complex"), path).covariance(X), kernel_of("complex").covariance(X))
        assert torch.serialization.get_crc32_options() == setting.get("save.compute_crc32", True)
    with zipfile.ZipFile(path) as archive:
        assert archive.testzip() is None


def test_a_file_that_a_release_wrote_without_checksums_opens(path):
    gc.save(kernel_of("complex"), path)
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(torch.load(path), path)
    finally:
        torch.serialization.set_crc32_options(True)
    close(gc.load(path).covariance(X), kernel_of("complex").covariance(X))


@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.parametrize("likelihood", [gc.ComplexStudentTLikelihood, gc.MagnitudeLikelihood])
def test_a_batched_variational_model_with_its_likelihood_and_a_table(natural, likelihood, path):
    rows = torch.arange(3.0).double()
    model = Variational(rows[:2], gc.kernels.TabulatedKernel(np.eye(3) + 0.5), batch_shape=[2], natural=natural)
    elbo = gpytorch.mlls.VariationalELBO(likelihood(), model, 3).double()
    for parameter in elbo.parameters():
        if parameter is not model.variational_strategy.inducing.raw_points:
            parameter.data += 0.05 * torch.randn_like(parameter)
    loaded = reloaded(elbo, path, classes=[Variational])
    close(loaded(loaded.model(rows), rows), elbo(model(rows), rows), 1e-12)


def test_requests_for_routed_metadata_survive(path):
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = smooth_estimator().set_fit_request(noise="variance").set_predict_request(return_std=True)
        loaded = reloaded(estimator.fit(LINE, RESPONSE), path)
        assert str(loaded.get_metadata_routing()) == str(estimator.get_metadata_routing())
        pipeline = make_pipeline(clone(loaded)).fit(LINE[:, None], RESPONSE, variance=0.25)
        assert (pipeline[0].model_.likelihood.noise == 0.25).all()
