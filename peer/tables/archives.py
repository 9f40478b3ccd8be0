"""A table inside gzip, bzip2, xz or zip. Nothing is unpacked to disk."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, BinaryIO
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile, ZipInfo

from coordinator_free.errors import InputError
from peer.tables.files import DataFile
from peer.tables.source import library_errors, listed

#: Any archive may unpack to this size, and a larger one to this many times its own.
MAX_UNPACKED_BYTES = 100_000_000
MAX_RATIO = 100
#: Up to this size the content is held in memory, as formats other than text must be.
_HELD_BYTES = 64_000_000


class PackedFile(DataFile):
    """Unpacks the file once at the start, to refuse one that is too large or damaged."""

    def __init__(self, file: DataFile, packing: str) -> None:
        super().__init__(file.path)
        self.label, self._packing = file.label, packing
        held, self.size = io.BytesIO(), 0
        with library_errors(self.label, f"{packing} file"), file.open() as raw:
            stream = self._unpacked(raw)
            while block := stream.read(1 << 20):
                self.size += len(block)
                _check_size(self.label, self.size, raw.tell())
                held.write(block if self.size <= _HELD_BYTES else b"")
        self.held = held.getvalue() if self.size <= _HELD_BYTES else None

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with super().open() as raw:
            yield self._unpacked(raw) if self.held is None else io.BytesIO(self.held)

    def _unpacked(self, raw: BinaryIO) -> Any:
        if self._packing != "zip":
            return import_module(self._packing).open(raw)
        archive = ZipFile(raw)
        names = [member.filename for member in checked_members(archive, self.label)]
        files = [name for name in names if not name.rpartition("/")[2].startswith(".")]
        tables = [name for name in files if "readme" not in name.lower()] or files
        if len(tables) != 1:
            raise InputError(
                f"{self.label} is a zip archive of {len(tables)} files: {listed(tables, 5)}\n"
                "Unpack it, and give the one table."
            )
        return archive.open(tables[0])


def checked_members(archive: ZipFile, label: str) -> list[ZipInfo]:
    """zipfile reads no more than a member's stated size, so that can be relied on."""
    members = [member for member in archive.infolist() if not member.is_dir()]
    _check_size(label, sum(m.file_size for m in members), sum(m.compress_size for m in members))
    if any(member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for member in members):
        raise InputError(f"{label} is zipped by a method other than deflate\nUnpack it first.")
    return members


def _check_size(label: str, unpacked: int, packed: int) -> None:
    if unpacked > max(MAX_UNPACKED_BYTES, MAX_RATIO * packed):
        raise InputError(
            f"{label} is past the limit on unpacked size: {MAX_UNPACKED_BYTES // 10**6} MB, or "
            f"{MAX_RATIO} times the packed size\nIf it is a real table, give it as plain CSV."
        )
