"""The time column: which it is, and its numbers or timestamps as elapsed time."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

from ..checks import InputError
from ..signals import Array
from ..time_units import SPELLINGS, time_unit_of
from .cells import MOMENT
from .layout import Column, Layout
from .values import to_numbers

_TIME_NAME = re.compile(
    r"(t|ts|(elapsed|date|unix|epoch|sample|run)?[ _/]?time([ _]?stamp)?|date|elapsed|epoch|zeit(stempel)?|datum|temps|"
    rf"tiempo|tijd|secs?|seconds|minutes?|hours)([ _/,]+(in )?({'|'.join(SPELLINGS.values())}|utc))?",
    re.IGNORECASE,
)
_STAMP = re.compile(
    r"^(?P<date>.*?)[ T,_]*(?:(?<![\d:+])(?P<h>\d{1,6}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,:]\d+)?))?\s*"
    r"(?P<half>[AaPp]\.?[Mm]\.?)?\s*[A-Z]{0,5}\s*(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?)?$"
)
_ORDERS = {"day first": "%d/%m/%Y", "month first": "%m/%d/%Y", "year first": "%Y/%m/%d"}
HOUR, DAY = 3600, 86400


@dataclass
class Clock:
    """The time of each row, NaN where it is unreadable. Timestamps are in seconds since 1970."""

    time: Array
    unit: str
    columns: list[Column]
    stamped: bool = False
    local: bool = False  # timestamps without a zone, which jump when the clocks change


def time_unit(column: Column) -> str:
    word = column.unit or re.split(r"[ _/,]+", column.name)[-1]
    return time_unit_of(word) or column.unit


def _holds_moments(column: Column) -> bool:
    sample = [cell.strip()[:80] for cell in column.cells[:50] if isinstance(cell, str) and cell.strip()]
    return 2 * sum(bool(MOMENT.fullmatch(cell)) for cell in sample) > len(sample)


def read_clock(layout: Layout, name: str | bool | None, signals: list[Column], decimal: str | None) -> Clock:
    """`name` is the time column, None to look for one, or False to count the rows."""
    free = [] if name is False else [c for c in layout.columns if not any(c is signal for signal in signals)]
    stamps = [column for column in free if _holds_moments(column)]
    if name:
        column: Column | None = layout.find(name)[0]
    else:
        named = [c for c in free if any(_TIME_NAME.fullmatch(label) for label in [c.name, *c.labels])]
        named.sort(key=lambda c: c.name == "T")  # more often a temperature
        column = next((c for c in stamps + named if c.name != "T" or _rises(c, layout, decimal)), None)
        unnamed = [c for c in free[:3] if not re.match("unnamed|index", c.name.lower()) and column is None]
        for candidate in unnamed:
            if _rises(candidate, layout, decimal) and (np.diff(to_numbers(candidate, layout, decimal)) != 1).any():
                layout.notes.append(f"Column {candidate.name} was taken as the time. If that is wrong, set time.")
                column = candidate
                break
    if column is None:
        layout.notes.append("There is no time column, so the interval is 1: time is counted in samples.")
        return Clock(np.arange(len(layout.lines), dtype=float), "", [])
    if not _holds_moments(column):
        return _numeric(column, layout, decimal)
    columns, texts = [column], column.cells
    for other in stamps:
        days, clocks = sorted([column, other], key=lambda c: len(set(c.cells[:50])))
        dates = [re.sub(" 00:00:00$", "", cell.strip()) for cell in days.cells[:50]]
        if len(columns) == 1 and ":" not in "".join(dates) and re.match(r"\s*\d+:", clocks.cells[0]):
            columns = [days, clocks]
            texts = np.array([cell.removesuffix(" 00:00:00") + " " for cell in days.cells], dtype=object) + clocks.cells
        elif not name and other is not column and other.name == column.name and (other.cells != column.cells).any():
            raise InputError(f"{layout.source} has several time columns that differ. Export the tags at common times.")
    seconds, local = _timestamps(texts, layout)
    return Clock(seconds, "s", columns + stamps, stamped=True, local=local)


def _rises(column: Column, layout: Layout, decimal: str | None) -> bool:
    """Whether a column climbs as steadily as a clock."""
    try:
        steps = np.diff(to_numbers(column, Layout("", layout.columns, layout.lines, layout.separator), decimal))
    except InputError:
        return False
    usual = np.median(steps) if len(steps) > 2 else 0
    return bool(usual > 0 and np.mean(np.abs(steps - usual) < 0.2 * usual) > 0.9)


def _numeric(column: Column, layout: Layout, decimal: str | None) -> Clock:
    time, unit = to_numbers(column, layout, decimal), time_unit(column)
    time[np.abs(time) > 1e19] = np.nan
    known = time[~np.isnan(time)]
    if len(known) > 2 and not unit:
        low, step = known.min(), np.median(np.abs(np.diff(known)))
        if 1.99e13 < low < 2.1e13:
            stamps = [re.sub(r"(....)(..)(..)(..)(..)(..)", r"\1-\2-\3 \4:\5:\6", f"{value:.0f}") for value in time]
            return Clock(_timestamps(np.array(stamps, dtype=object), layout)[0], "s", [column], True, True)
        if 30_000 < low < 70_000 and 0 < step < 0.05:
            layout.notes.append(f"{column.name} was read as spreadsheet dates, in days, and turned into seconds.")
            return Clock(np.round((time - 25569) * DAY, 2), "s", [column], stamped=True, local=True)
        for factor in (1, 1e3, 1e6, 1e9):
            if 6e8 < low / factor < 4e9:
                layout.notes.append(f"{column.name} was read as Unix time, and is counted in seconds.")
                return Clock(time / factor, "s", [column], stamped=True)
    return Clock(time, unit, [column])


def _timestamps(texts: Array, layout: Layout) -> tuple[Array, bool]:
    """Seconds since 1970, and whether the stamps lack a zone."""
    import pandas as pd

    stamps = pd.Series(texts, dtype=object).str.strip(" '").str[:80]
    if stamps[:50].str.match(r"\d{4}-\d\d-\d\d|\d{8}T").any():
        seconds = _seconds(stamps, "ISO8601")
        if np.isnan(seconds).sum() <= (~stamps.str.contains(r"\d")).sum():
            return seconds, not stamps[:50].str.contains(r"(?:Z|:\d\d ?[-+]\d\d:?\d*)$").any()
    parts = stamps.str.extract(_STAMP)
    parts["s"] = parts["s"].astype(object).str.replace("[,:]", ".", regex=True)
    h, m, s, zh, zm = (parts[key].astype(float).fillna(0).to_numpy() for key in ("h", "m", "s", "zh", "zm"))
    half = parts["half"].fillna("").astype(str).str[:1].str.lower().to_numpy()
    h = np.where(half == "", h, h % 12 + 12 * (half == "p"))
    clock = HOUR * h + 60 * m + s - np.where(parts["sign"] == "-", -1, 1) * (HOUR * zh + 60 * zm)
    clock[(m > 59) | (s >= 61)] = np.nan
    codes, dates = pd.factorize(parts["date"].fillna("?"))
    if np.mean(dates[codes] == "") > 0.5:
        return _without_dates(np.where((dates[codes] == "") & parts["h"].notna(), clock, np.nan), parts, layout), False
    dates = pd.Series(dates, dtype=object)
    numeric = dates.str.extract(r"^(?:[^\W\d]+,? )?(\d+)[-/. ]+(\d+)[-/. ]+(\d+)\.?$").fillna("")
    if (numeric[0] == "").mean() > 0.5:  # the month is a word
        return _seconds(dates.where(dates.str.contains(r"\d\D+\d")), "mixed")[codes] + clock, parts["sign"].isna().all()
    dates = numeric[0] + "/" + numeric[1] + "/" + numeric[2]
    readings = {}
    for order, form in _ORDERS.items():
        long, short = _seconds(dates, form), _seconds(dates, form.replace("Y", "y"))
        readings[order] = np.where(np.isnan(short), long, short)[codes] + clock
    return _evenest(readings, layout), parts["sign"].isna().all()


def _seconds(texts: object, form: str) -> Array:
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what can't be read becomes NaN, which is reported
        moments = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    return np.asarray((moments - pd.Timestamp(0, unit="s", tz="UTC")).dt.total_seconds(), dtype=float)


def _without_dates(clock: Array, parts: object, layout: Layout) -> Array:
    """Times of day, which start again at midnight."""
    known = np.flatnonzero(~np.isnan(clock))
    if len(known) and parts["s"].isna().all():  # type: ignore[index]
        layout.notes.append("Times such as 10:30 were read as hours and minutes.")
    steps = np.diff(clock[known], prepend=clock[known[:1]])
    midnights = np.where(np.abs(steps) > 0.75 * DAY, -np.sign(steps), 0) * (np.abs(steps) < DAY)
    clock[known] += DAY * np.cumsum(midnights)
    return clock


def _evenest(readings: dict[str, Array], layout: Layout) -> Array:
    """Of the ways to read the dates, that which reads most of them and gives the most even sampling."""

    def unevenness(order: str) -> tuple[int, float]:
        time = readings[order]
        steps = np.abs(np.diff(time[~np.isnan(time)]))
        return int(np.isnan(time).sum()), float(np.abs(steps - np.median(steps)).sum()) if len(steps) else 0.0

    best, second, _ = sorted(readings, key=unevenness)
    if unevenness(best)[0] == unevenness(second)[0]:
        why = "gives the same intervals" if unevenness(best) == unevenness(second) else "gives less even sampling"
        layout.notes.append(f"The dates were read {best}; {second} {why}.")
    return readings[best]
