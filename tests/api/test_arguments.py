"""What a script may get wrong when it arranges local peers."""

import numpy as np
import pytest

import subpert


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ((value for value in [1, 2]), {}, "of type generator"),
        ({1: 1.0, "1": 2.0, "b": 3.0}, {}, "the same name"),
        ([1, 2], {"seed": -1}, "seed cannot be -1"),
        ([1, 2], {"topology": 5}, "not pairs of names"),
        ([1, 2], {"topology": ["peer-1", "peer-2"]}, "not pairs of names"),
        ([1, 20], {"scale": 10}, "reaches 20 at peer-2"),
    ],
)
def test_a_bad_argument_is_named(inputs, options, message):
    with pytest.raises(subpert.InputError, match=message):
        subpert.simulate(subpert.Session.sum, inputs, **options)


@pytest.mark.parametrize("shape", [(), (3,), (3, 2), (3, 2, 2)])
def test_the_frame_of_an_array_holds_its_mean(shape):
    own = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    result = subpert.simulate(
        lambda session, data: session.run("average", data), [own, 3 * own], optimizer="tree"
    )["peer-1"]
    frame = result.to_frame()
    assert len(frame) == (shape or (1,))[0]
    assert frame.to_numpy().ravel().tolist() == (2 * own).ravel().tolist()
