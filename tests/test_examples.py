"""The examples, at sizes that take seconds."""

import re
import subprocess
import sys
from pathlib import Path

import channel_equalisation
import demo
import distributed_training
import fourier_samples
import many_outputs
import natural_gradients
import next_frequency
import numpy as np
import ofdm
import other_likelihoods
import paper_surface
import plain_gpytorch
import power_amplifier
import pytest
import streaming
import torch
from cases import close


def decibels(text):
    return [float(value) for value in re.findall(r"NMSE +(-?[\d.]+) dB", text)]


def test_demo_on_a_users_file(tmp_path, capsys):
    f = np.linspace(1, 3, 33)
    s = 0.05 / (f - 2 - 0.05j)
    rows = "\n".join(f"{a} {b.real} {b.imag}" for a, b in zip(f, s, strict=True))
    (tmp_path / "my device.s1p").write_text(f"! 25 °C\n# GHz S RI R 50\n{rows}\n", encoding="utf-8-sig")
    demo.main([str(tmp_path / "my device.s1p"), "--output", str(tmp_path)])
    ours, split = decibels(capsys.readouterr().out)
    assert ours < -60 < split and (tmp_path / "demo.png").exists()


@pytest.mark.parametrize("content", [None, "", "frequency,re,im\n1,2,3\n"])
def test_demo_names_a_file_it_cannot_use(content, tmp_path, capsys):
    if content is not None:
        (tmp_path / "bad.s2p").write_text(content)
    with pytest.raises(SystemExit):
        demo.main([str(tmp_path / "bad.s2p")])
    assert "bad.s2p" in capsys.readouterr().err


def test_plain_gpytorch(capsys):
    plain_gpytorch.main(["--steps", "40", "--device", "cpu"])
    assert decibels(capsys.readouterr().out)[0] < -20


def test_many_outputs(capsys):
    many_outputs.main(["--antennas", "6"])
    together, alone = decibels(capsys.readouterr().out)
    assert together < alone - 2


def test_fourier_samples(capsys):
    fourier_samples.main([])
    ours, zero_filled = decibels(capsys.readouterr().out)
    assert ours < zero_filled - 15


def test_ofdm(capsys):
    ofdm.main(["--channels", "20"])
    learned, lmmse, interpolated, tracked, rls = decibels(capsys.readouterr().out)
    assert abs(learned - lmmse) < 0.3 and learned < interpolated - 2 and tracked < rls - 3


def test_natural_gradients(capsys):
    natural_gradients.main(["--steps", "60"])
    errors = decibels(capsys.readouterr().out)
    assert len(errors) == 3 and max(errors) < -20


def test_other_likelihoods(capsys):
    other_likelihoods.main(["--steps", "120"])
    student, gaussian, magnitude, gaussian_of_magnitude = decibels(capsys.readouterr().out)
    assert student < gaussian - 5 and magnitude < gaussian_of_magnitude - 3


def test_botorch_finds_the_match():
    script = Path(demo.__file__).with_name(
        "botorch_match.py"
    )  # apart, as importing BoTorch changes GPyTorch's settings
    printed = subprocess.run(
        [sys.executable, script, "--steps", "6"], check=True, capture_output=True, text=True
    ).stdout
    best = [float(value) for value in re.findall(r"(-[\d.]+) dB", printed)]
    assert best[-1] < min(best[0] - 10, -25)


def test_paper_surface(tmp_path, capsys):
    paper_surface.main(["--draws", "1", "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "in 1 of 1 draws" in printed and len(list(tmp_path.glob("*.png"))) == 4
    assert 0.02 < float(re.findall(r"\| Re mu \| (\S+)", printed)[1]) < 0.15


def test_channel_equalisation(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(channel_equalisation, "CHANNELS", [("soft", "circular")])
    channel_equalisation.main(["--trials", "2", "--samples", "200", "--output", str(tmp_path)])
    errors = dict(re.findall(r"\| (\S+) \| (-[\d.]+) ±", capsys.readouterr().out))
    assert len(errors) == 7 and float(errors["CGPR"]) < float(errors["NCLMS"])
    assert (tmp_path / "equalisation_soft_circular.png").exists()


def test_next_frequency(tmp_path, capsys):
    next_frequency.main(["--points", "9", "--output", str(tmp_path)])
    chosen = float(re.search(r"point  9 at ([\d.]+) GHz", capsys.readouterr().out)[1])
    assert abs(chosen - np.linspace(1, 5, 8)).min() > 0.02 and (tmp_path / "next_frequency.png").exists()


def test_power_amplifier_on_a_users_recordings(tmp_path, capsys):
    x, y = power_amplifier.simulate(400)
    np.save(tmp_path / "in.npy", x)
    np.savetxt(tmp_path / "out.csv", np.c_[y.imag, y.real], delimiter=",", header="Q,I", comments="")
    files = [str(tmp_path / name) for name in ("in.npy", "out.csv")]
    power_amplifier.main([*files, "--taps", "3", "--ahead", "0", "--inducing", "60", "--output", str(tmp_path)])
    assert decibels(capsys.readouterr().out)[0] < -35 and (tmp_path / "power_amplifier.png").exists()


@pytest.mark.parametrize("cell", ["nan", "n/a", "#DIV/0!", "about 1"])
def test_a_spoiled_first_sample_is_not_taken_for_a_header(cell, tmp_path):
    (tmp_path / "in.csv").write_text(f"# capture 7\nI,Q\n{cell},1.5\n0.5,2\n")
    with pytest.raises(ValueError, match="finite|line 3"):
        power_amplifier.read_iq(tmp_path / "in.csv")


def test_distributed_training_in_one_process(capsys):
    distributed_training.main(["--points", "4000", "--epochs", "3"])
    errors = decibels(capsys.readouterr().out)
    assert errors[-1] < min(errors[0], -8)


def test_the_streaming_benchmarks_peer_does_the_same_work(monkeypatch):
    monkeypatch.setattr(streaming, "BUDGET", 10)
    x, y, _ = channel_equalisation.transmit("soft", "circular", 60, torch.Generator().manual_seed(0))
    ours = streaming.online(channel_equalisation.gp(x, y, streaming.GAMMA, streaming.NOISE)).update(x, y)
    close(ours, streaming.numpy_stream(x.numpy(), y.numpy()), 1e-5)
