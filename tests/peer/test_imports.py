"""Loading a package's compiled part alone. Each case needs an interpreter of its own."""

import json

import pytest
from scipy import special

from tests.support.commands import run_python

PROGRAM = """
import json, sys
from peer.imports import load_compiled_part

load_compiled_part("scipy.special", {part!r})
from scipy.special import fdtrc, stdtr, stdtrit
tails = [stdtr(7, -2.5), stdtrit(19989, 0.975), fdtrc(3, 40, 2.5)]
was_whole = [name in sys.modules for name in ("scipy.version", "scipy.special._logsumexp")]
from scipy.special import logsumexp
print(json.dumps([tails, was_whole, logsumexp([1.0, 2.0])]))
"""


@pytest.mark.parametrize(("part", "whole"), [("_ufuncs", False), ("_renamed_one_day", True)])
def test_scipy_gives_the_same_numbers_and_the_rest_on_demand(part, whole):
    tails = [special.stdtr(7, -2.5), special.stdtrit(19989, 0.975), special.fdtrc(3, 40, 2.5)]
    found = json.loads(run_python(PROGRAM.format(part=part)).stdout)
    assert found == [tails, [whole, whole], special.logsumexp([1.0, 2.0])]
