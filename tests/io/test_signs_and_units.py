"""Signs, units and error bars are read as the file means them, or the file is refused with advice that works."""

import re

import numpy as np
import pytest
from cases import close
from instrument_files import SWEEP, SWEPT_Z, columns, following_advice

F = SWEEP
Z = SWEPT_Z
DEGREES = np.angle(Z, deg=True)
GAMMA = (Z - 50) / (Z + 50)
GAIN = 20 * np.log10(abs(GAMMA))


@pytest.mark.parametrize(
    ("heading", "values", "note"),
    [
        ("f,neg. Phase / °,Z / Ohm,Z' / Ohm,Z'' / Ohm", (-DEGREES, abs(Z), Z.real, -Z.imag), "is turned, to agree"),
        ("f,Z',Z'',|Z|,-Phase", (Z.real, -Z.imag, abs(Z), -1e3 * np.angle(Z)), "is turned, to agree"),
        ("f,Z',-Z'',|Z|,Phase (deg)", (Z.real, -Z.imag, abs(Z), -DEGREES), "taken for minus the phase"),
        ("f,Z',-Z'',|Z|,-Phase (deg)", (Z.real, -Z.imag, abs(Z), -DEGREES), "agrees"),
        ("f,Zreal,Zimag,Zmod,Zphz", (Z.real, Z.imag, abs(Z), DEGREES.round(1) % 360), "agrees"),
        (
            "f,re,im,Amplitude,Phase (deg)",
            (Z.real, Z.imag, 0.01 + 0 * F, DEGREES + 180),
            "'Amplitude' is not its magnitude",
        ),
        ("f,Z',Z'',Phase (deg)", (Z.real, Z.imag, 30 + 0 * F), "left out: column 'Phase (deg)'"),
    ],
)
def test_a_phase_column_settles_the_sign(heading, values, note, read):
    data = read(columns(heading, F, *values))
    close(data.y, Z[:, None])
    assert note in "\n".join(data.notes)


def test_an_unnamed_phase_is_not_held_against_the_admittance(read):
    content = columns(
        "f,neg. Phase / °,Z / Ohm,Z',Z'',Y',Y''", F, -DEGREES, abs(Z), Z.real, -Z.imag, (1 / Z).real, (1 / Z).imag
    )
    close(read(content).y, np.c_[Z, 1 / Z])
    close(read(content, columns="Y").y[:, 0], 1 / Z)


@pytest.mark.parametrize(
    ("heading", "values", "by_parts"),
    [
        ("f,Z',Z'',|Z|,Phase (deg)", (Z.real, -Z.imag, abs(Z), DEGREES), Z.conj()),
        ("f,Z',-Z'',|Z|,Phase (deg)", (Z.real, Z.imag, abs(Z), DEGREES), Z.conj()),
        ("f,Z',-Z'',|Z|,-Phase (deg)", (Z.real, Z.imag, abs(Z), -DEGREES), Z.conj()),
        ("f,S re,S im,S dB,S phase", (Z.real, -Z.imag, 20 * np.log10(abs(Z)), np.angle(Z)), Z.conj()),
        ("f,re,im,mag,phase (deg)", (Z.imag, Z.real, abs(Z), DEGREES), 1j * Z.conj()),
    ],
)
def test_a_contradiction_is_refused_and_both_ways_out_work(heading, values, by_parts, read):
    content = columns(heading, F, *values)
    with pytest.raises(ValueError, match="contradicts itself") as caught:
        read(content)
    parts, polar = re.search(r"Pass (.*) if the parts are right, or (.*) if the phase is", str(caught.value)).groups()
    close(read(content, **following_advice(parts)).y[:, 0], by_parts)
    close(read(content, **following_advice(polar)).y[:, 0], Z)


def test_a_long_file_is_checked_too(read):
    f = np.geomspace(1, 1e5, 6000)
    z = 40 + 900 / (1 + 1j * f / 300)
    data = read(columns("f,Z',Z'',|Z|,-Phase (deg)", f, z.real, -z.imag, abs(z), -np.angle(z, deg=True)))
    close(data.y[:, 0], z)


@pytest.mark.parametrize("title", ["Return Loss (dB)", "Returnloss(dB)", "IL [dB]", "Attenuation/dB"])
@pytest.mark.parametrize(("sign", "note"), [(-1, "is a loss"), (1, "taken for the gain")])
def test_a_loss_is_no_gain(title, sign, note, read):
    data = read(columns(f"f,{title},Phase (deg)", F, sign * GAIN, np.angle(GAMMA, deg=True)))
    close(data.y[:, 0], GAMMA)
    assert note in "\n".join(data.notes)


def test_a_loss_without_a_unit_or_of_both_signs(read):
    close(read(columns("f,Loss,Phase", F, -GAIN, np.angle(GAMMA)), form="db-rad").y[:, 0], GAMMA)
    close(read(columns("f,Loss,Phase,T\nHz,dB,rad,K", F, -GAIN, np.angle(GAMMA), F)).y[:, 0], GAMMA)
    assert read(columns("f,Loss (dB),Phase (deg)", [1, 2], [-9.1, 0.9], [0, 0])).y[0, 0] < 1
    with pytest.raises(ValueError, match="both signs.*No flag"):
        read(columns("f,Loss (dB),Phase (deg)", [1, 2], [-8.9, 1.1], [0, 0]))
    assert read(columns("f,-Gain (dB),Phase (deg)", [1, 2], [-8.9, 1.1], [0, 0])).y[0, 0] > 1


@pytest.mark.parametrize(
    ("heading", "radians"),
    [
        ("f,Amplitude (Ohm),Phase (mrad)", 1e-3),
        ("f,Amplitude (Ohm),-phi [mRad]", -1e-3),
        ("f,Amplitude (Ohm),Phase\nHz,Ohm m,mrad", 1e-3),
        ("f,Amplitude (Ohm),Phase/µrad", 1e-6),
        ("f,Amplitude (Ohm),Phase (cycles)", 2 * np.pi),
    ],
)
def test_a_stated_unit_of_phase_is_never_overridden(heading, radians, read):
    content = columns(heading, F, abs(Z), np.angle(Z) / radians)
    for flags in ({}, {"form": "ma-rad"}):
        close(read(content, **flags).y[:, 0], Z)
    with pytest.raises(ValueError, match="say that they are not ma-rad") as caught:
        read(content, form="ma-rad", columns="2,3")
    close(read(content, form=str(caught.value).split()[-1].rstrip("."), columns="2,3").y[:, 0], Z)


@pytest.mark.parametrize(
    ("heading", "flags", "message"),
    [
        ("f,Amplitude (Ohm),Phase (deg)", {"form": "db-deg", "columns": "2,3"}, "not db-deg"),
        ("f,u1 (V),u2 (V)", {"form": "ma-deg"}, "not ma-deg"),
        ("f,S11 (dB),S21 (dB)", {"form": "db-deg"}, "no pair"),
        ("f,log|Z|,Phase (deg)", {}, "is a logarithm"),
    ],
)
def test_a_stated_unit_of_size_is_never_overridden(heading, flags, message, read):
    with pytest.raises(ValueError, match=message):
        read(columns(heading, F, abs(Z), DEGREES), **flags)


@pytest.mark.parametrize("title", ["Lossy line (dB)", "V(RL) dB", "Log Mag", "Abs(Gain)[dBi ]", "Level (dBµV)"])
def test_other_names_of_a_gain_in_decibels(title, read):
    close(read(columns(f"f,{title},Phase (deg)", F, 20 * np.log10(abs(Z)), DEGREES)).y[:, 0], Z)


def test_an_unstated_unit_may_be_milliradians_and_a_temperature_is_no_phase(read):
    content = columns("f,Amplitude,T (°C),Phase shift", F, abs(Z), 20 + F / 1e6, 1e3 * np.angle(Z))
    with pytest.raises(ValueError, match="ma-mrad"):
        read(content)
    close(read(content, form="ma-mrad").y[:, 0], Z)


A = abs(Z) / 900
B = 2e-3 + F / 1e8
POLAR = (abs(Z), np.angle(Z))


def moments_by_sampling(draw):
    first, second = np.random.default_rng(0).standard_normal((2, 40_000, 1))
    errors = draw(first, second) - Z
    return np.mean(abs(errors) ** 2, 0), np.mean(errors**2, 0)


def in_parts(first, second):
    return Z + A * first + 1j * B * second


def in_polar_form(first, second):
    return (abs(Z) + A * first) * np.exp(1j * (np.angle(Z) + B * second))


@pytest.mark.parametrize(
    ("heading", "values", "draw"),
    [
        ("f,re,im,re err,im err", (Z.real, Z.imag, A, B), in_parts),
        ("f,Re,+/-,-Im,+/-", (Z.real, A, -Z.imag, B), in_parts),
        ("f,X' (emu),X' Std Err. (emu),X'' (emu),X'' Std Err. (emu)", (Z.real, A, Z.imag, B), in_parts),
        ("f,Zreal,Zimag,ZrealStd,ZimagStd", (Z.real, Z.imag, A, B), in_parts),
        ("f,amp,pha (mrad),amp_err,pha_err", (abs(Z), 1e3 * np.angle(Z), A, 1e3 * B), in_polar_form),
        ("f,mag,phase (rad),mag error (%),phase error (deg)", (*POLAR, 100 / 900 + 0 * F, B * 57.296), in_polar_form),
        (
            "f,S (dB),S (rad),S sd (dB),S sd (rad)",
            (20 * np.log10(abs(Z)), POLAR[1], 8.686 / 900 + 0 * F, B),
            in_polar_form,
        ),
        ("f,Abs(Z),Std(Abs),Phi(Z),Std(Phi),Re(Z),Im(Z)", (abs(Z), A, POLAR[1], B, Z.real, Z.imag), in_polar_form),
    ],
)
def test_standard_errors_are_the_known_noise(heading, values, draw, read):
    data = read(columns(heading, F[::-1], *(each[::-1] for each in values)))
    noise, pseudo_noise = moments_by_sampling(draw)
    close(data.y, Z[:, None])
    close(data.noise[:, 0] / noise, np.ones(len(F)), 0.03)
    close(data.pseudo_noise[:, 0] / noise, pseudo_noise / noise, 0.03)
    assert "are its standard errors" in "\n".join(data.notes)


@pytest.mark.parametrize(
    ("heading", "errors"),
    [
        ("f,Z re,Z im,Z std", (A,)),
        ("f,re,im,re err 95%,im err 95%", (A, B)),
        ("f,re,im,re var,im var", (A, B)),
        ("f,re,im,re err,im err", (A, np.r_[0, B[1:]])),
        ("f,Z' (Ohm),Z'' (Ohm),Z' err (mOhm),Z'' err (mOhm)", (A, B)),
        ("f,re,im,mag std,phase std (rad)", (A, B)),
    ],
)
def test_error_bars_whose_meaning_is_not_plain_are_only_named(heading, errors, read):
    data = read(columns(heading, F, Z.real, Z.imag, *errors))
    close(data.y, Z[:, None])
    assert data.noise is None and "left out: the error bars" in data.notes[-1]


def test_error_bars_follow_their_curves_and_untitled_parts(read):
    twice = (
        np.r_[F, F[1:]],
        np.r_[Z.real, Z.real[1:]],
        np.r_[A, 2 * A[1:]],
        np.r_[Z.imag, Z.imag[1:]],
        np.r_[B, 2 * B[1:]],
    )
    data = read(columns("f,a,a_err,b,b_err", *twice), form="ri")
    close(data.noise[1:], (A**2 + B**2)[1:, None] * [1, 4])
    content = columns("f,A re,A im,A re sd,A im sd,B re,B im", F, Z.real, Z.imag, A, B, Z.imag, Z.real)
    assert read(content).noise is None and "--columns chooses" in read(content).notes[-1]
    close(read(content, columns="A").noise[:, 0], A**2 + B**2)


def test_a_residual_or_an_error_term_is_a_signal(read):
    close(read(columns("f,S re,S im,Error re,Error im", F, Z.real, Z.imag, A, -B)).y, np.c_[Z, A - 1j * B])
    close(read(columns("f,Gain error (dB),Phase error (rad)", F, A, B)).y[:, 0], 10 ** (A / 20) * np.exp(1j * B))
