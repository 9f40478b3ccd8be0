"""Seeded fault schedules. `python -m tests.support.fault_simulator SEED` replays one."""

from collections import Counter

import numpy as np
import pytest

from coordinator_free.summing import masks
from peer.link.channel import Channel
from peer.link.link import Link
from tests.support.fault_simulator import Identities, World

SCHEDULES, BATCH = 1000, 100


@pytest.fixture(scope="module")
def identities(tmp_path_factory):
    return Identities(tmp_path_factory.mktemp("keys"))


@pytest.fixture(scope="module")
def drawn():
    """How often each mask word was drawn, in all schedules so far. They share their keys."""
    counter, draw = Counter(), masks.Keystream.next

    def recorded(stream, count, scratch):
        words = draw(stream, count, scratch)
        counter.update(words.tolist())
        return words

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(masks.Keystream, "next", recorded)
        yield counter


@pytest.mark.parametrize("first", range(0, SCHEDULES, BATCH))
def test_no_peer_is_wrong_or_hangs_or_uses_a_mask_twice_under_faults(identities, drawn, first):
    broken, crashes, restarts, struck = {}, 0, 0, set()
    for seed in range(first, first + BATCH):
        world = World(seed, identities).run()
        if violations := world.violations():
            broken[seed] = violations
        crashes += world.crashed
        restarts += world.restarted
        struck |= {fault for fault, count in world.faults.items() if count}
    assert broken == {}
    assert crashes > 5 and restarts > 1 and struck == set(world.faults)
    assert max(drawn.values()) == 2  # once at each end of its link


def test_the_count_of_masks_notices_a_seed_that_is_used_again(identities, drawn, monkeypatch):
    before = drawn.copy()
    monkeypatch.setattr(Link, "take_seed", lambda link: bytes(32))
    for seed in range(3):
        World(seed, identities).run()
    again = drawn - before
    drawn.subtract(again)
    assert max(again.values()) > 2


def test_a_link_that_outlives_a_job_gives_the_next_a_new_seed(identities):
    world = next(w for seed in range(9) if not (w := World(seed, identities).run()).crashed)
    i, j = world.roster.graph.edges[0]
    ours, theirs = (
        [world.peers[end].board.links[other].take_seed() for _ in range(3)]
        for end, other in ((i, j), (j, i))
    )
    assert ours == theirs and len(set(ours)) == 3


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
