"""What every file format gives to a Table: a header, and the cells in pieces."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

from numpy.typing import NDArray

from coordinator_free.errors import InputError

MAX_COLUMNS = 20_000
#: Cells in one piece. Each costs about 70 bytes while it is text.
PIECE_CELLS = 200_000

#: One column of a piece: floats, booleans, or objects that are each a str, a float or a bool.
Cells = NDArray[Any]


class Piece(Protocol):
    """Consecutive rows of a table. Columns are known by their position in the header."""

    def __len__(self) -> int: ...

    def place(self, row: int) -> str:
        """Where a user finds this row, such as "line 12"."""

    def column(self, position: int) -> Cells: ...

    def cell(self, row: int, position: int) -> Any:
        """One entry of a column, which may cost far less than the column."""

    def parsed(
        self, numeric: Sequence[int], worded: Sequence[int], decimal: str | None
    ) -> Mapping[int, Cells]:
        """Columns by a short cut that parses the numeric ones. Empty if there is none."""


class StoredPiece:
    """A piece whose cells are already in columns."""

    def __init__(
        self, columns: Mapping[int, Cells], row_numbers: Sequence[int], unit: str = "row"
    ) -> None:
        self.columns, self.row_numbers, self.unit = columns, row_numbers, unit

    def __len__(self) -> int:
        return len(self.row_numbers)

    def place(self, row: int) -> str:
        return f"{self.unit} {self.row_numbers[row]}"

    def column(self, position: int) -> Cells:
        return self.columns[position]

    def cell(self, row: int, position: int) -> Any:
        return self.columns[position][row]

    def parsed(
        self, numeric: Sequence[int], worded: Sequence[int], decimal: str | None
    ) -> Mapping[int, Cells]:
        return {}


class Source:
    """A table in one format."""

    #: What messages call it.
    label: str
    #: One name a column; empty where the column has none.
    header: Sequence[str]
    #: Whether the format itself says that 1.234 has a decimal point.
    implies_point = True
    #: Whether people lay this format out by hand, with titles and totals.
    hand_made = False
    #: The code page, if it had to be guessed.
    guessed_encoding: str | None = None

    def pieces(self, positions: Sequence[int]) -> Iterator[Piece]:
        """The rows from the top, with at least these columns."""
        raise NotImplementedError

    def encoding_hint(self) -> str:
        if self.guessed_encoding is None:
            return ""
        return (
            f"\nThe file was read as {self.guessed_encoding}. "
            "If its letters look wrong, give its code page with --encoding."
        )


def rows_per_piece(width: int) -> int:
    return max(1, PIECE_CELLS // max(1, width))


def check_width(label: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{label} has {width:,} columns, and the limit is {MAX_COLUMNS:,}\n"
            "Keep only the columns that the job uses, or average a long vector as a .npy array."
        )


def shown(cell: object) -> str:
    """A cell as a message quotes it: short, and with control characters escaped."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str], most: int = 30) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(shown, names[:most])) + more
