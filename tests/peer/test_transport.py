"""Real sessions in threads of this process, which must be left as it was."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from coordinator_free.graphs import topologies
from peer.events import Events
from peer.identity.address import Address
from peer.identity.roster import Roster
from peer.job_file import Options
from peer.link.listening import listen
from peer.site import Site
from peer.work import run_peer
from subpert import connect
from tests.support.networks import make_network


def together(work, *arguments):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(work, *arguments))


def test_one_listener_serves_job_after_job_among_changing_peers(tmp_path):
    roster, keys = make_network(tmp_path, topologies.complete("abc"))
    job = Options.gather("average", None, {"optimizer": "tree"}).job()
    with listen(roster.cards[2].address) as lasting:
        for members in ([0, 1, 2], [1, 2], [0, 2]):
            cards = tuple(roster.cards[i] for i in members)
            present = Roster(cards, topologies.complete([card.name for card in cards]))

            def take_part(i, present=present):
                site = Site(roster=present, key=keys[i], listen=lasting if i == 2 else None)
                return run_peer(site, job, np.array([float(i)]), Events()).array[0]

            assert together(take_part, members) == pytest.approx([np.mean(members)] * len(members))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such limit")
@pytest.mark.parametrize("soft", [200, 1000])
def test_connect_leaves_no_thread_and_raises_a_limit_only_while_it_must(tmp_path, soft):
    import resource

    roster, keys = make_network(tmp_path, topologies.ring("ab"))
    a, b = roster.cards
    named = b._replace(address=Address("localhost", b.address.port))  # for a resolver's thread
    Roster((a, named), roster.graph).write(tmp_path / "named.toml")

    def take_part(key):
        with connect(tmp_path / "named.toml", key.path, optimizer="tree") as session:
            return session.sum(1.0), resource.getrlimit(resource.RLIMIT_NOFILE)[0]

    threads, limits = set(threading.enumerate()), resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, limits[1]))
    try:
        (total, during), _ = together(take_part, keys)
        assert set(threading.enumerate()) <= threads
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] == soft
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert total == pytest.approx(2)
    assert during == soft if soft == 1000 else soft < during < 1000
