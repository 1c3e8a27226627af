"""Where the header ends and the data begin, and what each column is called."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import InputError, check_names
from ..signals import Array
from .cells import MAX_CELLS, MAX_ROWS, Cells, is_value, too_large

if TYPE_CHECKING:
    import pandas as pd

_WITH_UNIT = re.compile(r"(.+?)\s*(?:\(([^()\"]*)\)|\[([^\[\]]*)\])", re.DOTALL)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.{0,8}[%°/³].{0,8}|-|deg ?.|[mk]?(s|m|g|l|w|v|a|pa|bar)g?|sec|min|hr?|[ckft]|psi.?|rpm|ppm|gpm|ph",
    re.IGNORECASE,
)


@dataclass
class Column:
    name: str
    unit: str
    labels: list[str]  # all that the header says of it, as written
    cells: Array  # text, or numbers if they come from a DataFrame


@dataclass
class Layout:
    """A table split into columns. `lines` has the line number of each row, for messages."""

    source: str
    columns: list[Column]
    lines: Array
    separator: str = ""
    notes: list[str] = field(default_factory=list)

    def find(self, name: Any) -> tuple[Column, str]:
        """The column meant, with its unit: by any header row, with or without the unit, or by number from 1."""
        wanted = tidy(str(name))
        for fold in (str, str.casefold):
            found = [(c, c.unit) for c in self.columns if fold(wanted) in map(fold, [c.name, *c.labels])]
            if found:
                break
        if not found and re.fullmatch("[0-9]{1,5}", wanted) and 1 <= int(wanted) <= len(self.columns):
            found = [(self.columns[int(wanted) - 1], self.columns[int(wanted) - 1].unit)]
        if not found:  # "FC03.SP kg/hr"
            parts = [(column, column.name.rpartition(" ")) for column in self.columns]
            found = [(column, unit) for column, (tag, _, unit) in parts if tag == wanted and _UNIT.fullmatch(unit)]
        if not found:
            if not any(column.labels for column in self.columns):
                raise InputError(
                    f"{self.source} has no header, so there is no column {name!r}. "
                    f"Name the columns by number, from 1 to {len(self.columns)}."
                )
            if any(wanted in column.cells[:1000].tolist() for column in self.columns):
                raise InputError(f"{self.source} lists {name!r} in its rows. Export it with a column for each tag.")
            check_names([str(name)], [column.name for column in self.columns], "column", self.source)
        if any(not np.array_equal(column.cells, found[0][0].cells) for column, _ in found[1:]):
            raise InputError(f"{self.source} has {len(found)} columns called {name!r}. Rename them, or use a number.")
        return found[0]


def tidy(text: str) -> str:
    """Text as a person would type it: single blanks, and no apostrophe that only guards against formulas."""
    return re.sub(r"^'(?=[-=+@])", "", " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split()))


def place(what: str, lines: Sequence[int] | Array) -> str:
    """A count with where it starts, such as "3 rows (from line 7)"."""
    return f"1 {what} (line {lines[0]})" if len(lines) == 1 else f"{len(lines):,} {what}s (from line {lines[0]})"


def _column(number: int, labels: list[str], unit: str, cells: Array) -> Column:
    name = labels[0] if labels and labels[0] else str(number)
    if match := _WITH_UNIT.fullmatch(name):
        name, unit = match[1], unit or match[2] or match[3] or ""
    return Column(name, re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit), [label for label in labels if label], cells)


def frame_layout(frame: "pd.DataFrame", source: str) -> Layout:
    """The columns of a DataFrame. An index that has a name or holds times is one of them."""
    if len(frame) > MAX_ROWS or frame.size > MAX_CELLS:
        raise too_large(source)
    units, columns = frame.attrs.get("units", {}), []
    series = list(frame.items())
    if (frame.index.name or frame.index.dtype.kind in "Mmf") and frame.index.name not in frame.columns:
        series.append((frame.index.name or "time", frame.index.to_series()))
    for number, (key, values) in enumerate(series, 1):
        labels, unit = [tidy(str(part)) for part in (key if isinstance(key, tuple) else [key])], units.get(key, "")
        if values.dtype.kind == "m":
            values, unit = values.dt.total_seconds(), "s"
        if values.dtype.kind in "fiub":
            cells = values.to_numpy(dtype=float, na_value=np.nan)
        else:
            cells = values.astype(str).where(values.notna(), "").to_numpy(dtype=object)
        columns.append(_column(number, labels, unit, cells))
    return Layout(source, columns, np.arange(1, len(frame) + 1))


def file_layout(cells: Cells) -> Layout:
    rows, source, notes = cells.rows, cells.source, list(cells.notes)
    sample = rows[min(len(rows) // 2, 100) :][:100]
    width = Counter(map(len, sample)).most_common(1)[0][0] if cells.separator else max(map(len, rows))
    counts = Counter(i for row in sample for i, cell in enumerate(row[:width]) if is_value(cell))
    used = sorted(i for i, times in counts.items() if 2 * times >= max(counts.values()))

    def is_data(row: list[str]) -> bool:
        return len(row) > used[0] and is_value(row[used[0]]) and not row[0].startswith("#")

    def starts(i: int) -> bool:  # a title may be a date, but then a header follows it
        filled = sum(bool(cell.strip()) for cell in rows[i])
        return is_data(rows[i]) and (2 * filled > len(used) or all(map(is_data, rows[i : i + 4])))

    first = next((i for i in range(min(len(rows), 300)) if used and starts(i)), None)
    if first is None:
        raise InputError(f"{source} has no rows of numbers in its first 300 lines. Check that it is the right file.")
    header = _header(rows[:first], cells.lines[:first], used, width, cells, notes)
    most = max([width, *map(len, header)])
    if len(rows) * most > MAX_CELLS:
        raise too_large(source)
    body, lines, skipped = [], [], []
    for row, line in zip(rows[first:], cells.lines[first:], strict=True):
        if len(row) > most and any(map(str.strip, row[most:])) and is_data(row):
            raise InputError(
                f"{source}, line {line}: there are {len(row)} cells, but {most} columns. "
                "Mend the line; a number with a comma in it needs quotes."
            )
        # In a short line there is no telling which cell is lost, or whether the last is whole.
        short = cells.separator and len(row) <= used[-1]
        if short or (len(row) > used[0] and row[used[0]][:1].isalpha() and not any(map(is_value, row))):
            skipped.append(line)
        else:
            body.append(row if len(row) == most else (row + [""] * most)[:most])
            lines.append(line)
    if skipped:
        notes.append(f"Skipped {place('line', skipped)} with too few cells or no numbers.")
    if not body:
        raise InputError(f"{source}, line {skipped[0]}: no line has all its cells. Check the separators.")
    table = np.array(body, dtype=object)
    labels = [[tidy(cell) for cell in row] + [""] * (most - len(row)) for row in header]
    units = next((row for row in labels[1:] if _are_units(row, used)), [""] * most)
    labels = [row for row in labels if row is not units]
    columns = [_column(i + 1, [row[i] for row in labels], units[i], table[:, i]) for i in range(most)]
    return Layout(source, columns, np.array(lines), cells.separator, notes)


def _header(
    rows: list[list[str]], lines: list[int], used: list[int], width: int, cells: Cells, notes: list[str]
) -> list[list[str]]:
    """The rows that describe the columns, with the names first. Rows above them are titles."""
    rows = [[row[0].lstrip("#% "), *row[1:]] for row in rows]
    if cells.separator == " ":
        rows = [row if row[0] else row[1:] for row in rows]
        rows = [row if len(row) in (width, width - 1) else [] for row in rows]
    if cells.separator and rows and len(rows[-1]) == width - 1 == used[-1]:
        if [row[0].strip() for row in cells.rows[len(rows) :][:3]] not in (["1", "2", "3"], ["0", "1", "2"]):
            raise _mismatch(cells, lines[-1], width - 1, width)
        rows[-1] = ["", *rows[-1]]  # an index without a name, as R writes it

    def names(row: list[str]) -> int:
        return len({row[i].strip() for i in used if i < len(row) and not is_value(row[i])} - {""})

    best = max(map(names, rows), default=0)
    if rows and cells.separator and len(rows[-1]) > 1 and max(map(len, rows)) <= used[-1] and names(rows[-1]) > 1:
        raise _mismatch(cells, lines[-1], len(rows[-1]), width)
    full = [i for i, row in enumerate(rows) if len(row) > used[-1] and row[used[-1]].strip()]
    named = [i for i in full if names(rows[i]) >= max(best - 1, min(best, 2)) or i == len(rows) - 1]
    start = named[0] if named else len(rows) - 1 if best > 1 else len(rows)
    if start:
        notes.append(f"Skipped {place('line', lines[:start])} above the {'header' if rows[start:] else 'data'}.")
    return rows[start:]


def _mismatch(cells: Cells, line: int, names: int, width: int) -> InputError:
    return InputError(
        f"{cells.source}, line {line}: the header has {names} names, but the rows have {width} cells. "
        "Name every column; if the numbers have decimal commas, separate the cells with semicolons."
    )


def _are_units(row: list[str], used: list[int]) -> bool:
    filled = [row[i] for i in used if row[i]]
    labelled = re.fullmatch(r"(eng\w*\.? ?)?units?|uom|einheit", row[0], re.IGNORECASE)
    return bool(labelled) or 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) >= max(len(filled), 1)
