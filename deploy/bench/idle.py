"""What a peer costs while it waits for the others."""

import os
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from coordinator_free.errors import NetworkError
from coordinator_free.graphs import topologies
from deploy.bench.contenders import SUBPERT, reserved_port
from peer.identity.keys import make_key
from peer.identity.roster import Roster

_PEERS = 10
_SETTLE_SECONDS = 8.0


def waiting_share_of_a_core(seconds: float = 20.0) -> float:
    """Of the busiest of five peers that are linked to each other and dial five absent ones."""
    graph = topologies.complete(topologies.numbered_names(_PEERS))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        cards = [make_key(name, reserved_port(stack), folder) for name in graph.names]
        Roster.of(cards, graph.named_edges).write(folder / "network.toml")
        np.save(folder / "data.npy", np.zeros(1))
        command = [*SUBPERT, "peer", "average", "data.npy", "--network", "network.toml", "--key"]
        peers = []
        for name in graph.names[: _PEERS // 2]:
            peer = subprocess.Popen(
                [*command, f"{name}.key"], cwd=folder, stderr=subprocess.DEVNULL
            )
            stack.callback(peer.wait)
            stack.callback(peer.kill)
            peers.append(peer)
        time.sleep(_SETTLE_SECONDS)
        before = np.array([cpu_seconds(peer.pid) for peer in peers])
        time.sleep(seconds)
        if any(peer.poll() is not None for peer in peers):
            raise NetworkError("a peer that should have been waiting has ended")
        return float(np.max([cpu_seconds(peer.pid) for peer in peers] - before)) / seconds


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
