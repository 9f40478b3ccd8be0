"""Masks that are exchanged ahead for several sums."""

import numpy as np
import pytest

from coordinator_free.errors import JobError
from coordinator_free.graphs import topologies
from coordinator_free.privacy.evidence import Evidence
from coordinator_free.settings import Settings
from coordinator_free.simulator import Simulator
from tests.support.analyses import Run, deal, table
from tests.support.attacks import audited, gaussians, path, verdicts

RING = topologies.ring("abcde")


def overheard(analysis, graph=RING):
    seen = []
    simulator = Simulator(graph, np.random.default_rng(0), lambda *crossing: seen.append(crossing))
    return simulator.analyse(analysis, Settings(optimizer="tree")), seen


def sums_of(inputs, stocked):
    def analysis(network):
        network.stock_masks(stocked)
        return [network.total(own[network.node.index], "sum", 1.0).value for own in inputs]

    return analysis


def test_sums_take_the_stock_in_turn_and_one_that_finds_too_few_gets_its_own():
    inputs = [gaussians(5, size, seed=size) for size in (4, 7, 3, 2)]
    answers, seen = overheard(sums_of(inputs, stocked=9))
    for found, own in zip(answers[0], inputs, strict=True):
        np.testing.assert_allclose(found, own.sum(axis=0), atol=1e-10)
    masks = [(len(sent.values), sealed) for *_, sent, sealed in seen if sent.kind == "duals"]
    assert masks == [(9, True)] * 5 + [(7, True)] * 5


def test_no_mask_is_used_twice_and_each_is_as_large_as_the_plan_says():
    _, seen = overheard(sums_of([np.zeros((3, 2000))] * 3, stocked=6000), path(3))
    said = [sent for sender, _, sent, _ in seen if (sender, sent.kind) == (0, "partial")]
    masks = np.array([sent.values / sent.plan["deviation"] for sent in said])
    assert len(np.unique(masks)) == 6000
    np.testing.assert_allclose(np.cov(masks), np.eye(3), atol=0.12)


def test_peers_that_would_scale_a_stock_differently_are_stopped():
    def analysis(network):
        network.stock_masks(3)
        return network.total(np.ones(3), "sum", 2.0 if network.node.index == 3 else 1.0)

    with pytest.raises(JobError, match="they differ in: scale"):
        overheard(analysis)


@pytest.mark.parametrize("optimizer", ["pdmm", "tree"])
@pytest.mark.parametrize(
    "options", [{}, {"no_intercept": True}, {"threshold": 0}, {"levels": {"a": [*"xyz"]}}]
)
def test_a_regression_stocks_exactly_what_its_survey_takes(optimizer, options):
    frame = table()
    frame["a"] = np.arange(len(frame)) % 3
    frame["y"] -= frame["y"].median()
    run = Run(deal(frame), "lstsq", target="y", optimizer=optimizer, **options)
    run.result()
    stock, *sums = run.plans.values()
    last = run.labels.index("cross products") + (optimizer == "tree")
    assert ["masks_from" in plan["public"] for plan in sums] == [n < last for n in range(len(sums))]
    assert sum(plan["size"] for plan in sums[:last]) == stock["size"]


@pytest.mark.parametrize("order", [1, -1])
def test_the_audit_finds_a_corrupt_peers_masks_in_either_order(order):
    inputs = [gaussians(3, 4), gaussians(3, 2, seed=1)]
    _, seen = overheard(sums_of(inputs, stocked=6), path(3))
    evidence = Evidence(path(3), [1])
    for sender, receiver, message, _ in seen[::order]:
        evidence.add(sender, receiver, message)
    for own, (_, trace) in zip(inputs, sorted(evidence.traces.items()), strict=True):
        net = trace.masks.get((1, 0), 0) - trace.masks.get((0, 1), 0)
        np.testing.assert_allclose(trace.said(0)[0].values - net, own[0], atol=1e-10)


def test_stocked_masks_hide_a_regression_from_all_but_a_sites_own_neighbours():
    sites = list(gaussians(5, 30, 3))
    job = {"task": "lstsq", "optimizer": "tree"}
    assert verdicts(audited(RING, sites, **job)) == ["protected"] * 5
    assert "exposed" in verdicts(audited(RING, sites, **job, noise_variance=0))
    surrounded = audited(RING, sites, **job, corrupt=[0, 2])[1]
    assert surrounded.verdict == "exposed"
    np.testing.assert_allclose(surrounded.estimate, sites[1].sum(axis=0), atol=1e-6)
