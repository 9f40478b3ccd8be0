"""Sums and means of a model's weights."""

from collections import OrderedDict, namedtuple

import numpy as np
import pandas as pd
import pytest

import subpert


def model(seed, rows):
    rng = np.random.default_rng(seed)
    layers = {
        "large": 1e9 * rng.normal(size=(rows, 3)),
        "small": 1e-9 * rng.normal(size=rows),
        "head": {"bias": rng.normal(size=2).astype(np.float32), "steps": np.int64(seed)},
    }
    return dict(reversed(layers.items())) if seed % 2 else layers


@pytest.mark.parametrize(("rows", "optimizer"), [(2, None), (400, None), (2, "tree"), (6000, None)])
def test_a_weighted_mean_keeps_keys_shapes_types_and_each_arrays_digits(rows, optimizer):
    models, weights = [model(seed, rows) for seed in range(3)], [10, 0, 250.5]
    found = subpert.simulate(
        lambda session, own: session.mean(own[0], weight=own[1]),
        list(zip(models, weights, strict=True)),
        optimizer=optimizer,
        seed=1,
    )["peer-2"]
    assert list(found) == list(models[1])
    for name, size in (("large", 1e9), ("small", 1e-9)):
        expected = np.average([each[name] for each in models], axis=0, weights=weights)
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=1e-9 * size, strict=True)
    bias = np.average([each["head"]["bias"] for each in models], axis=0, weights=weights)
    np.testing.assert_allclose(found["head"]["bias"], bias.astype(np.float32), 1e-6, strict=True)
    assert found["head"]["steps"] == pytest.approx(2 * 250.5 / 260.5)


def test_a_list_stays_a_list_unless_it_could_always_be_stacked():
    def program(session, own):
        unlike = session.sum([np.full((2, 2), own, np.float16), np.full(3, own)], weight=own)
        return unlike, session.sum([np.full(2, own)] * 3), session.sum(np.float32([own]))

    unlike, like, bare = subpert.simulate(program, [1.0, 2.0, 3.0], optimizer="tree")["peer-1"]
    assert [(array.dtype, array.shape, array.max()) for array in unlike] == [
        (np.float16, (2, 2), 14),
        (np.float64, (3,), 14),
    ]
    assert (like.shape, bare.dtype) == ((3, 2), np.float64)


ONES = np.ones(2)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([({"a": ONES}, None), ({"b": ONES}, None)], r"differ in the array \['[ab]'\]"),
        ([({"a": ONES}, None), ({"a": np.float32(ONES)}, None)], "float32.*\n.*same keys"),
        ([({"a": ONES * np.nan}, None)] * 2, r"array \['a'\] of peer-1 holds nan"),
        ([({}, None)] * 2, "no array"),
        ([(ONES, 1), (ONES, -1)], "weight of peer-2"),
        ([(ONES, 1), (ONES, [1, 2])], "weight of peer-2"),
        ([(ONES, 0), (ONES, 0)], "every site's weight is 0"),
        ([(ONES, 1), (ONES, None)], "same"),
    ],
)
def test_what_does_not_fit_is_refused(inputs, message):
    with pytest.raises(subpert.InputError, match=message):
        subpert.simulate(
            lambda session, own: session.mean(own[0], weight=own[1]), inputs, optimizer="tree"
        )


def test_a_total_that_its_type_cannot_hold_is_refused_but_its_mean_is_not():
    inputs = [{"a": np.float16([60_000])}] * 2
    assert subpert.simulate(subpert.Session.mean, inputs)["peer-1"]["a"] == 60_000
    with pytest.raises(subpert.JobError, match="too large for float16"):
        subpert.simulate(subpert.Session.sum, inputs)


def test_real_peers_stream_a_long_model_and_report_their_traffic():
    def program(session, own):
        before = session.bytes
        return session.mean({"w": np.full(300_000, own)})["w"][-1], session.bytes - before

    means, sent = zip(*subpert.run_local(program, [1.0, 2.0, 6.0]).values(), strict=True)
    assert means == (3, 3, 3) and sum(sent) == pytest.approx(2 * 2 * 8 * 300_000, rel=0.01)


def test_labelled_arrays_in_a_model_are_not_paired_by_position():
    def model_of(labels):
        return {"effects": pd.Series([1.0, 2.0], index=list(labels))}

    alike = subpert.simulate(subpert.Session.sum, [model_of("xy")] * 2, optimizer="tree")
    assert alike["peer-1"]["effects"].tolist() == [2, 4]
    with pytest.raises(subpert.JobError, match=r"differ in labels \['effects'\].*\n.*position"):
        subpert.simulate(subpert.Session.sum, [model_of("xy"), model_of("yx")])


def test_ordered_dicts_and_named_tuples_keep_their_kind():
    layer = namedtuple("Layer", "kernel bias")(np.ones((2, 2)), ONES)
    found = subpert.simulate(subpert.Session.sum, [OrderedDict(dense=layer)] * 2)["peer-1"]
    assert type(found) is OrderedDict and found["dense"].bias == pytest.approx([2, 2])


def test_a_dict_that_holds_itself_is_refused():
    endless = {}
    endless["more"] = endless
    with pytest.raises(subpert.InputError, match="holds itself"):
        subpert.simulate(subpert.Session.sum, [endless] * 2)
