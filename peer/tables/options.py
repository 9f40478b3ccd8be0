"""What a user can say about a file when it does not speak for itself."""

from collections import Counter
from dataclasses import dataclass

from coordinator_free.errors import InputError
from coordinator_free.rows import name_key

_SPELLED_OUT = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line flag of the same name. What is not given is detected."""

    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    names: tuple[str, ...] | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    label_rows: int | None = None

    def __post_init__(self) -> None:
        self._check_marks()
        self._check_lists()
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is not a known text encoding\n"
                    "Usual ones are utf-8, utf-16, cp1252 and cp1251."
                ) from None
        for flag, count in (("--header-line", self.header_line), ("--label-rows", self.label_rows)):
            if count is not None and (not isinstance(count, int) or count < 1):
                raise InputError(f"{flag} must be a whole number from 1 up, not {count!r}")

    @property
    def delimiter_character(self) -> str | None:
        if self.delimiter is None:
            return None
        return _SPELLED_OUT.get(self.delimiter.lower(), self.delimiter)

    def _check_marks(self) -> None:
        mark = self.delimiter_character
        if mark is not None and (len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0.+-'):
            raise InputError(
                f"--delimiter {self.delimiter!r} cannot separate columns\n"
                "Give one character such as ';', or the word tab or space."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        if self.thousands not in (None, ".", ",", "'", " ", "space"):
            raise InputError(
                f"--thousands must be '.', ',', an apostrophe or space, not {self.thousands!r}"
            )
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"--decimal and --thousands cannot both be {self.decimal!r}")

    def _check_lists(self) -> None:
        for flag, value in (("--names", self.names), ("--missing", self.missing)):
            if isinstance(value, str):
                raise InputError(f"{flag} takes a list, not the single string {value!r}")
        # A notebook may pass lists, or a marker such as -9 as a number.
        object.__setattr__(self, "missing", tuple(str(m).strip() for m in self.missing or ()))
        object.__setattr__(self, "names", tuple(str(n).strip() for n in self.names or ()) or None)
        for key, count in Counter(map(name_key, self.names or ())).items():
            if not key:
                raise InputError("--names holds an empty name\nGive every column a name.")
            if count > 1:
                raise InputError(f"--names holds {key!r} {count} times")
