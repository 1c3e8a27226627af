"""Cells as numbers: decimal commas, error texts, marker values and quality flags."""

import math
import re
import unicodedata
from collections import Counter

import numpy as np

from ..checks import InputError
from ..signals import Array
from .layout import Column, Layout, place

_MARKERS = [-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32768, 9999, 99999, 999999]
_SWITCHES = {"true": 1.0, "on": 1.0, "open": 1.0, "false": 0.0, "off": 0.0, "closed": 0.0}
_SIGNS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"} | dict.fromkeys("'’$€£%\u00a0\u202f\u200b"))
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\{mark}\d]\d*)?") for mark in ".,"}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be one and a bit, or a thousand and more
_QUALITY_NAME = re.compile(r"(.*?)[\W_]*(quality|qualität|qual|status|flag|(?<=[._])q)([\W_]*\d*)", re.IGNORECASE)
_GOOD = re.compile(r"good.*|ok|gut|valid|normal", re.IGNORECASE)
_BAD = re.compile(  # bad_measurement is a controller's status, and says nothing of the other columns
    r"bad(?!_measurement).*|uncertain.*|questionable|suspect|invalid|doubtful|schlecht|error|fault|i/o.*", re.IGNORECASE
)


def _plain(cell: str) -> str:
    text = re.sub(r"(?<=\d) (?=\d{3}(?!\d))", "", unicodedata.normalize("NFKC", cell.translate(_SIGNS)).strip())
    return re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)  # negative, as accountants write it


def _mark(text: str) -> str | None:
    """The decimal mark of a number that reads only one way."""
    if _EITHER.fullmatch(text) or not (match := re.fullmatch(r"[-+]?[\d.,]*([.,])\d+([eE][-+]?\d+)?", text)):
        return None
    return match[1] if text.count(match[1]) == 1 else ".,".replace(match[1], "")


def _marks(column: Column) -> Counter[str]:
    sample = column.cells[:: len(column.cells) // 500 + 1] if column.cells.dtype == object else column.cells[:0]
    return Counter(
        mark for cell in set(sample) if (mark := _mark(_plain(cell))) and not re.search(r"\..*\.\d{4}", cell)
    )


def _decimal_mark(column: Column, layout: Layout) -> str:
    """The column's own evidence comes first, then that of the other columns."""
    if marks := _marks(column):
        return marks.most_common(1)[0][0]
    marked = ((i, cell) for i, cell in enumerate(column.cells) if "." in cell or "," in cell)
    doubtful = next((i for i, cell in marked if _EITHER.fullmatch(_plain(cell))), None)
    if doubtful is None:
        return "."
    cell = column.cells[doubtful].strip()
    marks = sum(map(_marks, layout.columns), Counter())
    if len(marks) == 1:
        mark = next(iter(marks))
        if mark not in cell:
            layout.notes.append(f"{column.name}: '{cell}' was read as thousands. If that is wrong, set decimal.")
        return mark
    if "." in cell and "," not in marks:
        return "."
    if "," in cell and layout.separator == ";":
        layout.notes.append(f"{column.name}: '{cell}' was read with a decimal comma. If that is wrong, set decimal.")
        return ","
    raise InputError(
        f"{layout.source}, line {layout.lines[doubtful]}: '{cell}' in {column.name} may have a decimal mark or "
        "a thousands separator. Set decimal to '.' or ','."
    )


def _number(cell: str, mark: str) -> float:
    text, other = _plain(cell), ".,".replace(mark, "")
    if other in text and _GROUPED[other].fullmatch(text):
        text = text.replace(other, "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return _SWITCHES.get(cell.strip().lower(), math.nan)


def to_numbers(column: Column, layout: Layout, decimal: str | None) -> Array:
    """The column as floats, with NaN for whatever is no finite number."""
    import pandas as pd

    cells = column.cells
    mark = decimal or (_decimal_mark(column, layout) if cells.dtype == object else ".")
    if cells.dtype == object and mark == "," and not any("." in cell for cell in cells):
        cells, mark = np.array([cell.replace(",", ".") for cell in cells], dtype=object), "."
    values = np.full(len(cells), np.nan)
    for start in range(0, len(cells), 500):  # in pieces, so that one odd cell doesn't slow the whole column
        piece = cells[start : start + 500]
        try:
            if mark == "," and cells.dtype == object:
                raise ValueError
            values[start : start + 500] = piece.astype(float)
        except ValueError:
            codes, distinct = pd.factorize(piece)
            values[start : start + 500] = np.array([_number(cell, mark) for cell in distinct])[codes]
    return np.where(np.isfinite(values), values, np.nan)


def readings(column: Column, layout: Layout, decimal: str | None) -> Array:
    """A signal's values. Bad ones become NaN, and the layout's notes say which."""
    values = to_numbers(column, layout, decimal)
    if (unread := np.flatnonzero(np.isnan(values))).size:
        texts = Counter(str(cell).strip()[:20] or "empty" for cell in column.cells[unread]).most_common(3)
        found = ", ".join(text for text, _ in texts)
        if len(unread) == len(values):
            raise InputError(f"{layout.source}: {column.name} holds no numbers, only: {found}. Choose another column.")
        where = f"{place('cell', layout.lines[unread])} without a number: {found}"
        layout.notes.append(f"{column.name}: left out {where}.")
    marked = np.isin(values, _MARKERS) | (np.abs(values) > 1e19)
    others = values[~marked & ~np.isnan(values)]
    if marked.any() and others.size:  # -999 is a reading like any other in a signal that comes near it
        marked &= np.abs(values - np.clip(values, others.min(), others.max())) > np.ptp(others)
    if marked.any():
        where = place("cell", layout.lines[marked])
        layout.notes.append(f"{column.name}: left out {where} with the marker {values[marked][0]:g}.")
    return np.where(marked, np.nan, values)


def bad_quality(layout: Layout, signals: list[Column]) -> list[tuple[Column, list[Column], Array]]:
    """Each quality column, with the columns that it speaks of and the rows that it calls bad."""
    flags = [(i, column, _flagged(column)) for i, column in enumerate(layout.columns)]
    found = [(i, column, bad) for i, column, bad in flags if bad is not None and not any(column is s for s in signals)]
    result = []
    for i, column, bad in found:
        match = _QUALITY_NAME.fullmatch(column.name)
        about = [other for other in layout.columns if match and other.name.casefold() == match[1].casefold()]
        if not about and match and match[1]:  # FC1.Q beside FC1.PV
            about = [other for other in layout.columns[i - 1 : i] if other.name.startswith(match[1])]
        elif not about:
            about = layout.columns[i - 1 : i] if len(found) > 1 else layout.columns
        result.append((column, about, bad))
    return result


def _flagged(column: Column) -> Array | None:
    """The bad rows, if this is a quality column."""
    named = _QUALITY_NAME.fullmatch(column.name)
    if not named and not any(_GOOD.fullmatch(str(cell).strip()) for cell in column.cells[:100]):
        return None
    texts = [str(cell).strip().removesuffix(".0") for cell in column.cells]
    counts = Counter(texts)
    if all(re.fullmatch("[0-9]{0,10}", text) for text in counts):
        if len(counts) > 8:  # a product quality
            return None
        # OPC calls 192 to 219 good. Other systems differ, and there the usual code is the good one.
        good = {text for text in counts if text and 192 <= int(text) < 220} or {counts.most_common(1)[0][0]}
        return np.array([text not in good for text in texts])
    if not any(_GOOD.fullmatch(text) or _BAD.fullmatch(text) for text in counts):
        return None
    bad = {text for text in counts if _BAD.fullmatch(text)}
    return np.array([text in bad for text in texts])
