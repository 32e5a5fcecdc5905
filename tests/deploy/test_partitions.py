"""A coordinator and four agents on hosts of their own, over a network that fails in four ways."""

import json
import os
import sys
import time

import numpy as np
import pytest
from scipy.stats import trim_mean

from tests.support.deployment import lacking, tool
from tests.support.namespaces import Network

CENTRES = {"agent-0": 1.0, "agent-1": 2.0, "agent-2": 4.0, "agent-3": 8.0}
STEP, ROUNDS, GATES = 0.125, 40, (5, 10, 15, 25, 30)
JOB = {
    "agents": {"count": 4, "faulty": 1},
    # A reply spans several packets.
    "problem": {"kind": "custom", "dimension": 500},
    "protocol": {"name": "gd", "rounds": ROUNDS, "step": STEP, "aggregator": "trimmed_mean"},
    "network": {"timeout": 3, "grace": 3},
}
# The first coordinate grows by one step a round, which tells an agent where the run is. At a gate it waits
# for the test's lock, so each fault strikes at a known round however fast the machine is.
OBJECTIVE = f"""
import fcntl

class Gated:
    def __init__(self, name):
        self.centre = {CENTRES}[name]

    def gradient(self, x, rng):
        if (done := round(x[0] / {STEP})) in {GATES}:
            print(f"at gate {{done}}.", flush=True)
            with open(f"gate-{{done}}") as gate:
                fcntl.flock(gate, fcntl.LOCK_SH)
        gradient = x - self.centre
        gradient[0] = -1
        return gradient
"""


@pytest.fixture
def network():
    if sys.platform != "linux" or os.geteuid() != 0:
        lacking("making network namespaces needs root on Linux")
    network = Network(tool("ip", "Debian's iproute2"), tool("nft", "Debian's nftables"))
    try:
        try:
            network.make_switch()
        except OSError as error:
            lacking(f"this machine does not let root make a network: {error}")
        for host in ["server", *CENTRES]:
            network.add(host)
        yield network
    finally:
        network.close()


@pytest.fixture
def gates(site):
    """Closing a file opens its gate."""
    fcntl = pytest.importorskip("fcntl")
    files = {number: (site.folder / f"gate-{number}").open("w") for number in GATES}
    for file in files.values():
        fcntl.flock(file, fcntl.LOCK_EX)
    yield files
    for file in files.values():
        file.close()


def test_a_run_ends_correctly_through_a_long_cut_a_partition_packet_loss_and_a_reset(network, site, gates):
    site.prepare(JOB, [network.addresses["server"]])
    (site.folder / "gated.py").write_text(OBJECTIVE)
    address = f"{network.addresses['server']}:7070"

    def start(host, *arguments):
        identity = ["--identity", site.certs / host, "--out", site.folder / host]
        return site.start(*network.on(host), sys.executable, "-m", "tagma", *arguments, *identity)

    def history():
        return [json.loads(line) for line in (site.folder / "server/history.jsonl").read_text().splitlines()]

    def reach(gate, names=CENTRES):
        for name in names:
            agents[name].wait_for(rf"at gate {gate}\.")

    server = start("server", "server", site.job, "--listen", address)
    server.address()
    agents = {
        name: start(name, "agent", "--connect", address, "--objective=gated.py:Gated") for name in CENTRES
    }

    # One cable is out until both ends have given the connection up. The other three go on.
    reach(5)
    network.unplug("agent-3")
    gates[5].close()
    reach(10, ["agent-0", "agent-1", "agent-2"])
    server.wait_for("agent-3 left")
    agents["agent-3"].wait_for("waiting for the coordinator")
    network.plug("agent-3")
    reach(10, ["agent-3"])

    # Half of the agents are cut off. That leaves no quorum, so the run must stand still.
    cut_off = ", ".join(network.addresses[name] for name in ("agent-0", "agent-1"))
    network.filter("server", f"ip saddr {{ {cut_off} }} counter drop")
    gates[10].close()
    # Nothing should happen, so there is no event to wait for. This outlasts the round's timeout.
    time.sleep(4)
    assert len(history()) == 10
    network.heal("server")

    # Every host loses one packet in ten.
    reach(15)
    for host in network.addresses:
        network.filter(host, "numgen inc mod 10 == 0 counter drop")
    gates[15].close()
    reach(25)
    assert min(network.heal(host) for host in network.addresses) > 0

    # A firewall forgets a connection, and resets it in the middle of a reply.
    network.filter("server", f"ip saddr {network.addresses['agent-1']} counter reject with tcp reset")
    gates[25].close()
    agents["agent-1"].wait_for("waiting for the coordinator")
    reach(30, ["agent-0", "agent-2", "agent-3"])
    assert network.heal("server") > 0
    reach(30, ["agent-1"])
    gates[30].close()

    for process in [server, *agents.values()]:
        process.succeeds()
    rounds = history()
    assert [line["round"] for line in rounds] == list(range(1, ROUNDS + 1))
    assert [list(line["absent"]) for line in rounds[5:10]] == [["agent-3"]] * 5
    assert [list(line["absent"]) for line in rounds[25:30]] == [["agent-1"]] * 5

    # Gradient descent by hand, on the replies that the history says were counted.
    expected = 0.0
    for line in rounds:
        gradients = [expected - centre for name, centre in CENTRES.items() if name not in line["absent"]]
        expected -= STEP * trim_mean(gradients, 1 / 3)
    for host in network.addresses:
        solution = np.load(site.folder / host / "solution.npy")
        np.testing.assert_allclose(solution, [STEP * ROUNDS, *[expected] * 499], rtol=1e-12)
