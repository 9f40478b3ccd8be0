"""A coverage-guided fuzz target for --formula, --where and --by. CI does not run it.

pip install atheris && python -m tests.fuzz.formulas -max_total_time=60
"""

import re
import sys

import numpy as np

from coordinator_free.errors import InputError
from coordinator_free.formulas.derivation import Derivation
from coordinator_free.formulas.evaluation import evaluate, why_impossible
from coordinator_free.rows import Column

CELLS = np.array([0.0, 1.0, -1.0, 2.5, 1e100, np.nan])
#: All that a parsed text may consist of.
KINDS = {
    *("number", "column", "log", "sqrt", "negative", "+", "-", "*", "/", "**"),
    *("==", "!=", "<", "<=", ">", ">=", "and", "or", "not", "in", "among", "missing", "truth"),
}
WORDS = (
    *("a", "b", "g", "y", "`o d`", '"u"', "'v'", "0", "1", "2.5", "1e99", "true", " ", " ", "~"),
    *("log(", "sqrt(", "I(", "(", ")", ")", "+", "-", "*", "/", "**", "^", ":", ",", "[", "]"),
    *("==", "!=", "<", ">=", " and ", " or ", " not ", " in ", " is ", "missing", "y ~ "),
)


def _column(name):
    return Column(name, ("u", "v", "w") if name == "g" else None)


def read_everything(text):
    """Which options accept this text. Any other outcome than a refusal with a place is a bug."""
    accepted = set()
    for option in ("formula", "where", "by"):
        given = dict.fromkeys(("formula", "where", "by")) | {option: text}
        try:
            derivation = Derivation(**given, column=_column, intercept=True)
        except InputError as error:
            place = re.match(rf"--{option}, character (\d+): ", str(error))
            assert (
                0 < int(place[1]) <= len(text) + 1
                if place
                else re.search("limit|more than", str(error))
            )
            assert str(error).replace("\n", "").isprintable()
            continue
        accepted.add(option)
        cells = {column: np.roll(CELLS, n) for n, column in enumerate(derivation.asked)}
        factors = derivation.model.factors if derivation.model else []
        for node in filter(None, [derivation.where, derivation.by, *(f.node for f in factors)]):
            assert {part.kind for part in node.walk()} <= KINDS
            if node.kind != "column":
                values = evaluate(node, cells)
                for row in np.flatnonzero(np.isinf(values))[:1]:
                    assert why_impossible(node, {key: cells[key][row : row + 1] for key in cells})
    return accepted


def _target(data):
    """Chance would seldom get past the first word, so each byte is also tried as a word."""
    read_everything(data.decode(errors="surrogateescape"))
    read_everything("".join(WORDS[byte % len(WORDS)] for byte in data))


if __name__ == "__main__":
    import atheris

    for name, module in list(sys.modules.items()):
        if name.startswith("coordinator_free.formulas."):
            members = [*vars(module).values()]
            members += [
                m for kind in members if isinstance(kind, type) for m in vars(kind).values()
            ]
            for member in {getattr(m, "__wrapped__", m) for m in members if callable(m)}:
                if hasattr(member, "__code__") and member.__module__ == name:
                    atheris.instrument_func(member)
    atheris.Setup(sys.argv, _target)
    atheris.Fuzz()
