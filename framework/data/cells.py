"""A text file or a workbook as rows of text cells, whatever its encoding and separator."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ..checks import InputError, check_names
from ..files import FilePath, read_bytes, unicode_encoding

MAX_BYTES = 600_000_000
MAX_UNPACKED = 300_000_000  # of a workbook
MAX_ROWS = 2_000_000
MAX_CELLS = 50_000_000
MAX_SHEET_CELLS = 8_000_000  # empty ones too

_NUMBER = r"[-+−–('$€£]*(\d[\d.,'’\u00a0\u202f]*|[.,]\d+)(?<!,)([eEdD][-+]?\d+)?[-)]?"
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}\.?[- /][^\W\d]{3,9}\.?[- /,]+\d{2,4}|[^\W\d]{3,9}\.? \d{1,2},? \d{4}"
_CLOCK = r"\d+:\d\d(:\d\d([.,]\d+)?)?"
NUMBER = re.compile(rf"{_NUMBER}(\s?%)?")
MOMENT = re.compile(
    rf"'?([^\W\d]{{2,9}},? )?({_DATE})([ T,_]+\d.{{0,30}})?|{_CLOCK}( ?[AaPp][Mm])?|\d{{8}}T\d{{4,6}}Z?"
)
# Where blanks separate the cells, a quoted text, a date with its time, and a name with its (unit) are one cell each.
_WORD = re.compile(r'"([^"]*)"|(\S+(?:(?<=\d) \d+:\d\d\S*(?: [AP]M)?| [(\[][^)\]]*[)\]](?!\S))?)')


@dataclass
class Cells:
    """The rows that aren't empty, each with its line number in the file."""

    source: str
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    separator: str = ""  # none for a workbook
    notes: list[str] = field(default_factory=list)

    def fill(self, numbered: Iterable[tuple[int, list[str]]], most: int = MAX_CELLS) -> "Cells":
        total = 0
        for line, row in numbered:
            total += len(row)
            if line > MAX_ROWS + 1000 or total > most:
                raise too_large(self.source, most)
            if any(map(str.strip, row)):
                self.rows.append(row)
                self.lines.append(line)
        return self


def too_large(source: str, cells: int = MAX_CELLS) -> InputError:
    return InputError(
        f"{source} is larger than the limit of {MAX_ROWS:,} rows and {cells:,} cells. "
        "Export fewer tags, a shorter period or a longer interval."
    )


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time."""
    cell = cell.strip()
    return len(cell) < 60 and bool(NUMBER.fullmatch(re.sub(r"(?<=\d) (?=\d{3}\b)", "", cell)) or MOMENT.fullmatch(cell))


def read_cells(path: FilePath, sheet: str | None = None, encoding: str | None = None) -> Cells:
    """The content decides how a file is read, since exports often carry the wrong suffix."""
    data, cells = read_bytes(path, MAX_BYTES), Cells(str(path))
    if data.startswith(b"PK\x03\x04"):
        _read_workbook(data, sheet, cells)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as plain .xlsx or .csv.")
    elif sheet is not None:
        raise InputError(f"{path} is no workbook, so it has no sheet {sheet!r}. Leave out sheet.")
    elif data.count(b"\n") > MAX_ROWS + 1000:
        raise too_large(str(path))
    else:
        _read_text(decode(data, str(path), encoding, cells.notes), cells)
    if not cells.rows:
        raise InputError(f"{path} is empty. Check that it is the right file.")
    return cells


def decode(data: bytes, source: str, encoding: str | None, notes: list[str]) -> str:
    """Text with plain line ends. A code page that had to be guessed is named in `notes`."""
    try:
        text = data.decode(encoding or unicode_encoding(data))
    except LookupError:
        raise InputError(f"{source}: unknown encoding {encoding!r}. Use a name such as cp1252 or utf-16.") from None
    except UnicodeError as error:
        if encoding or unicode_encoding(data) != "utf-8-sig":
            raise InputError(f"{source} can't be decoded: {error}. Save it as UTF-8, or set encoding.") from None
        encoding = _code_page(data)
        text = data.decode(encoding, errors="replace")
        notes.append(f"The text is not in Unicode and was read as {encoding}. If names look wrong, set encoding.")
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}, line {line}: this is not text. Export the data as CSV or xlsx.")
    return text


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # A few accents and degree signs are too little to detect anything by. Whole words in another script are enough.
    sample = b"\n".join(line for line in data[:100_000].splitlines() if not line.isascii())
    if not re.search(rb"[\x80-\xff]{4}", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]).best()
    return best.encoding if best else "cp1252"


def _read_text(text: str, cells: Cells) -> None:
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=([^"])"?\W*', lines[0])  # Excel's way to name the separator
    if declared:
        lines[0] = ""
    cells.separator = declared[1] if declared else _separator([line[:20_000] for line in lines[:300] if line.strip()])
    if cells.separator != " " and text.count(cells.separator) > MAX_CELLS:
        raise too_large(cells.source)
    cells.fill(_split(lines, cells.separator, cells.source))


def _split(lines: list[str], separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            simple = not re.search(r'[":(\[\u00a0\u202f]', line)
            yield number, line.split() if simple else [quoted or bare for quoted, bare in _WORD.findall(line)]
        return
    reader, start = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            if reader.line_num - start > 4:
                raise csv.Error
            yield start, row
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{source}, line {start}: a quote is never closed, or a cell is huge. Mend it.") from None


def _separator(lines: list[str]) -> str:
    """The separator that splits most lines alike. Commas and blanks also occur inside cells, so they come last."""
    lines, shares = lines[len(lines) // 3 :], {}
    for separator in "\t;|, ":
        rows = [next(_split([line], separator, ""))[1] for line in lines]
        if sum(len(row) > 1 for row in rows) > len(rows) / 2:
            width = Counter(map(len, rows)).most_common(1)[0][0]
            sample = [cell for row in rows[-20:] if len(row) == width for cell in row if cell.strip()]
            shares[separator] = sum(map(is_value, sample)) / max(len(sample), 1)
            if separator in "\t;|" and shares[separator]:
                return separator
    return max(shares, key=lambda separator: shares[separator], default=",")


def _read_workbook(data: bytes, sheet: str | None, cells: Cells) -> None:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > min(MAX_UNPACKED, 10_000_000 + 100 * len(data)):
            raise InputError(
                f"{cells.source} unpacks to {unpacked / 1e6:,.0f} MB; the limit is {MAX_UNPACKED / 1e6:,.0f} MB, "
                "or 100 times the file's size. Save the data as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            _read_sheet({page.title: page for page in book.worksheets}, sheet, cells)
    except InputError:
        raise
    except Exception as error:  # a damaged archive can fail in any of the zip, XML and workbook layers
        raise InputError(f"{cells.source} is damaged, or is no xlsx workbook ({error}). Save it again.") from None


def _read_sheet(pages: dict[str, Any], sheet: str | None, cells: Cells) -> None:
    for page in pages.values():
        page.reset_dimensions()  # the stated size is often wrong
    if sheet is None:
        values = {name: _values_at_top(page) for name, page in pages.items()}
        full = [name for name in pages if 2 * values[name] >= max(values.values())]
        sheet = next((name for name in full if pages[name].sheet_state == "visible"), full[0])
        if len(pages) > 1:
            cells.notes.append(f"Of the sheets {', '.join(pages)}, '{sheet}' was read. Set sheet for another.")
    check_names([sheet], pages, "sheet", cells.source)
    rows = pages[sheet].iter_rows(values_only=True)
    texts = (["" if cell is None else _text(cell) for cell in row] for row in rows)
    cells.fill(enumerate(texts, 1), MAX_SHEET_CELLS)


def _values_at_top(page: Any) -> int:
    return sum(is_value(_text(cell)) for row in page.iter_rows(max_row=100, values_only=True) for cell in row[:500])


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if cell is None else str(cell)
