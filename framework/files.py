"""Reading and writing files: any Unicode in, whole files out."""

import codecs
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from .checks import InputError

if TYPE_CHECKING:
    import pandas as pd

FilePath: TypeAlias = str | os.PathLike[str]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: FilePath, most: int) -> bytes:
    """A file of at most `most` bytes."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > most else file.read(most + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} can't be read: {getattr(error, 'strerror', error)}. Check the path.") from None
    if max(size, len(data)) > most:
        raise InputError(f"{path} is larger than the limit of {most / 1e6:,.0f} MB. Check that it is the right file.")
    return data


def unicode_encoding(data: bytes) -> str:
    """Which of the UTF encodings a file is in, from its byte-order mark or its zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if 4 * max(even, odd) > min(len(data), 4000):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def read_text(path: FilePath, most: int) -> str:
    """A Unicode text file, with or without a byte-order mark, and with any line ends."""
    data = read_bytes(path, most)
    try:
        text = data.decode(unicode_encoding(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: the text is not in Unicode. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: FilePath, kind: str, newest: int) -> dict[str, Any]:
    """One of our JSON files, of the given `kind` and no newer format than `newest`."""
    text = read_text(path, 2_000_000_000)
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is no {kind} file: {error}. Save it again.") from None
    if not isinstance(data, dict) or data.get("kind") != kind:
        found = f" It holds a {data['kind']}." if isinstance(data, dict) and "kind" in data else ""
        raise InputError(f"{path} is no dmckit {kind} file.{found}")
    check_format(data.get("format"), newest, str(path))
    return data


def check_format(version: Any, newest: int, where: str) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"{where}: format must be a whole number from 1 on, not {version!r}.")
    if version > newest:
        raise InputError(f"{where} has format {version}, and this dmckit reads up to {newest}. Upgrade dmckit.")


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once it is whole. A failure leaves the old file."""
    path = Path(path)
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path} can't be written: {error.strerror}. Choose another path.") from None
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: FilePath, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: FilePath, data: Mapping[str, Any]) -> None:
    """Strict JSON, with a line for each top-level key. The caller spells out NaN and infinity."""
    lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in data.items()]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def as_text(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if risky else cell


def write_csv(path: FilePath, table: "pd.DataFrame") -> None:
    """A table at full precision, without its index."""
    safe = table.rename(columns=as_text)
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map(as_text)
    text = safe.to_csv(index=False, lineterminator="\n")
    write_text(path, text if text.isascii() else "\ufeff" + text)  # Excel takes UTF-8 only with the mark
