"""Open a data file that will be read more than once."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from coordinator_free.errors import InputError


def is_array_file(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


class DataFile:
    """A regular file that is not empty, and must stay as it was when first seen."""

    def __init__(self, path: Path) -> None:
        self.label = str(path)
        self.path = Path(path).absolute()
        with self._explained():
            status = self.path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, not a data file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(
                f"{path} is a pipe or a device, and the data must be read more than once\n"
                "Save it to a file first."
            )
        if status.st_size == 0:
            raise InputError(f"{path} is empty")
        self.size = status.st_size
        self._stamp = _stamp(status)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with self._explained(), self.path.open("rb") as stream:
            self.check_unchanged()
            yield stream

    def start(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def check_unchanged(self) -> None:
        with self._explained():
            stamp = _stamp(self.path.stat())
        if stamp != self._stamp:
            raise InputError(
                f"{self.label} changed while the job was reading it\n"
                "Run the job again when nothing is writing to the file."
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise InputError(f"{self.label} does not exist") from None
        except OSError as error:
            raise InputError(f"{self.label} cannot be read: {error.strerror or error}") from None


def _stamp(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns
