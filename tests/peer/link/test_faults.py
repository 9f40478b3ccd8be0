"""Seeded fault schedules. `python -m tests.support.fault_simulator SEED` replays one."""

import numpy as np
import pytest

from peer.link.channel import Channel
from tests.support.fault_simulator import Identities, World

SCHEDULES, BATCH = 1000, 100


@pytest.fixture(scope="module")
def identities(tmp_path_factory):
    return Identities(tmp_path_factory.mktemp("keys"))


@pytest.mark.parametrize("first", range(0, SCHEDULES, BATCH))
def test_no_peer_is_wrong_or_hangs_under_faults(identities, first):
    broken, crashes, struck = {}, 0, set()
    for seed in range(first, first + BATCH):
        world = World(seed, identities).run()
        if violations := world.violations():
            broken[seed] = violations
        crashes += world.crashed
        struck |= {fault for fault, count in world.faults.items() if count}
    assert broken == {}
    assert crashes > 5 and struck == set(world.faults)


def test_a_seed_replays_its_schedule(identities):
    for seed in range(8):
        first, second = (World(seed, identities).run() for _ in range(2))
        assert (first.frames, first.now, first.faults) == (second.frames, second.now, second.faults)
        for one, other in zip(first.peers, second.peers, strict=True):
            assert np.array_equal(one.outcome, other.outcome) or str(one.outcome) == str(
                other.outcome
            )


def test_the_simulator_notices_a_link_that_never_sends_again(identities, monkeypatch):
    monkeypatch.setattr(Channel, "_take_status", lambda *_: None)
    assert any(World(seed, identities).run().violations() for seed in range(10))
