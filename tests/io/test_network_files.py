"""Remarks in a Touchstone file change nothing, and networks of many ports are read from every format."""

import numpy as np
import pytest
import skrf
from cases import close

import gpytorch_complex as gc

VERSION_2 = """[Version] 2.0
# GHz S RI R 50
[Number of Ports] 2
[Two-Port Data Order] 12_21
[Number of Frequencies] 2
[Reference] 75
75
[Matrix Format] Full
[Mixed-Mode Order] D1,2 C1,2
[Network Data]
1 .1 0 .2 0 .3 0 .4 0
2 .1 0 .2 0 .3 0 .4 0
[End]"""


def assert_is_that_network(data):
    close(data.y, [[0.1, 0.2, 0.3, 0.4]] * 2, 0)
    assert data.ports.modes == ("D1,2", "C1,2") and list(data.ports.z0[0]) == [150, 37.5]


@pytest.mark.parametrize(
    "remark", ["not 21_12", "Port impedance 50 ohm", "Port Impedance 50", "Gamma at 25 C", "Port[7] = spare", "1 2 3"]
)
def test_a_remark_anywhere_changes_nothing(remark, read):
    assert_is_that_network(read(VERSION_2.replace("\n", f"! {remark}\n"), "a.ts"))
    assert_is_that_network(read(VERSION_2.replace("\n", f"\n! {remark}\n"), "a.ts"))


@pytest.mark.parametrize("value", ["D1,2 C1,2", "C1,2", "12_21", "Full"])
def test_a_value_may_stand_on_the_next_line(value, read):
    assert_is_that_network(read(VERSION_2.replace(f" {value}", f" ! below\n\n{value}"), "a.ts"))


@pytest.mark.parametrize(("value", "message"), [("D1,2 C1,2", "one mode for each"), ("12_21", "12_21 or 21_12")])
def test_a_missing_value_is_refused(value, message, read):
    with pytest.raises(ValueError, match=message):
        read(VERSION_2.replace(value, ""), "a.ts")


def test_a_solvers_impedances_and_port_names_are_read_as_scikit_rf_reads_them(read, tmp_path):
    rows = (
        f"{f} .1 0 .2 0 .3 0 .4 0\n! Gamma ! 0 {f} 0\n! {f}\n! Port Impedance{40 + f} 1\n! 60 -{f}\n" for f in (1, 2)
    )
    content = "! Port[1] = in\n! Port[2] = out\n! S-parameter uses the pseudo definition\n# GHz S RI\n" + "".join(rows)
    ports = read(content, "a.s2p").ports
    network = skrf.Network(str(tmp_path / "a.s2p"))
    assert (ports.names, ports.s_def) == (network.port_names, network.s_def) == (["in", "out"], "pseudo")
    close(ports.z0, network.z0, 0)
    close(read("! Port impedance from 1 to 2 GHz, 40 to 60 ohm\n" + content, "a.s2p").ports.z0, network.z0, 0)
    with pytest.raises(ValueError, match="at only 1 of its 2 frequencies"):
        read(content.removesuffix("! 60 -2\n"), "a.s2p")


@pytest.mark.parametrize("ports", [4, 9, 10])
def test_many_ports_in_mdif_and_citi(ports, read, tmp_path):
    s = np.random.default_rng(0).standard_normal((2, ports, ports, 2)) @ [0.1, 0.1j]
    network = skrf.Network(f=[1, 2], s=s, f_unit="GHz", name="a", params={"v": 1})
    skrf.networkSet.NetworkSet([network]).write_mdif(str(tmp_path / "a.mdf"))
    entries = list(np.ndindex(ports, ports))[::-1]
    citi = "CITIFILE A.01.00\nVAR FREQ MAG 2\n" + "".join(f"DATA S[{i + 1},{j + 1}] RI\n" for i, j in entries)
    citi += "VAR_LIST_BEGIN\n1e9\n2e9\nVAR_LIST_END\n"
    citi += "".join("BEGIN\n" + "".join(f"{z.real},{z.imag}\n" for z in s[:, i, j]) + "END\n" for i, j in entries)
    for data in (gc.io.read(tmp_path / "a.mdf"), read(citi, "a.cti")):
        close(data.y, s.reshape(2, -1))
        assert data.ports.z0.shape == (2, ports)
    close(read(citi, "a.cti", columns="S21").y[:, 0], s[:, 1, 0])
