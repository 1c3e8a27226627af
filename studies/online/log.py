"""The runner's log: a CSV file that only grows, a whole row at a time."""

import csv
import io
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from ...framework.files import as_text
from .steps import Row

TAIL = 10_000_000  # bytes: longer than any row


class Log:
    """A log with other columns is put aside first; `moved_to` then says where."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path, self._columns = path, columns
        self.moved_to: Path | None = None
        header = _line(columns)
        header = header if header.isascii() else "\ufeff".encode() + header  # Excel takes UTF-8 only with the mark
        if path.exists():
            with open(path, "rb") as file:
                found = file.read(len(header))
            if not header.startswith(found):
                others = (path.with_stem(f"{path.stem}-{n}") for n in itertools.count(1))
                self.moved_to = path.replace(next(other for other in others if not other.exists()))
        self._file = open(path, "ab+")  # noqa: SIM115 (it stays open, so that no other program can lock it)
        self._file.seek(start := max(self.size - TAIL, 0))
        self._file.truncate(start + self._file.read().rfind(b"\n") + 1)  # a row that a power cut left unfinished
        if not self.size:
            self._put(header)

    @property
    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def append(self, rows: Sequence[Row]) -> None:
        self._put(b"".join(_line([row.get(column, "") for column in self._columns]) for row in rows))

    def complete(self, rows: Sequence[Row], start: int) -> None:
        """Add those of the `rows` that are lacking, of which the first was due at the size `start`."""
        if start <= self.size <= start + TAIL and self.moved_to is None:
            self._file.seek(start)
            self.append(rows[self._file.read().count(b"\n") :])

    def _put(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def _line(cells: Sequence[object]) -> bytes:
    text = io.StringIO()
    flat = [" ".join(cell.splitlines()) if isinstance(cell, str) else cell for cell in cells]
    csv.writer(text, lineterminator="\n").writerow(map(as_text, flat))
    return text.getvalue().encode("utf-8", "replace")
