"""From plant tests to a step-response model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..checks import InputError, check_names, interval, name_list, number
from ..data.table import Table, read_table
from ..models.step_response import warn
from ..signals import Signal, Signals, as_signals, check_distinct, names, split_pair
from ..time_units import SECONDS
from .record import SHORTEST, Record, make_record, sample_interval
from .result import Identification

if TYPE_CHECKING:
    import pandas as pd

    from ..files import FilePath

    Data: TypeAlias = FilePath | pd.DataFrame | Sequence[FilePath | pd.DataFrame]

METHODS = ("auto", "low-order", "fir")
MAX_INPUTS = 50


def identify(
    data: "Data",
    inputs: Sequence[str | Signal],
    outputs: Sequence[str | Signal],
    *,
    disturbances: Sequence[str | Signal] = (),
    validate: "Data | None" = None,
    time_unit: str | None = None,
    dt: float | None = None,
    method: str = "auto",
    integrating: Sequence[str] | None = None,
    zero: Sequence[str] = (),
    before: Mapping[str, float] | None = None,
    exclude: Sequence[tuple[float, float]] = (),
    settling_time: float | None = None,
    time: str | bool | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Identification:
    """Identify step responses from a plant test of steps, PRBS or any other moves.

    Each row holds the outputs as read at its time, and the inputs as held from then until the next row.
    What is wrong with the test or the model also gives a `ModelWarning`.

    Parameters
    ----------
    data : path or DataFrame, or a list of them for several tests
    inputs, outputs, disturbances : sequence of str or Signal
        Columns, as in `read_data`. `disturbances` are measured, but not manipulated. A `Signal` brings its unit,
        scale and range, and its nominal value unless that is 0. Otherwise the nominal point is the test's start.
    validate : like `data`, optional
        Another test, which is only simulated.
    time_unit : str, default the data's: seconds for timestamps, samples without a time column
        Of the model, and of the times below. Between "ms", "s", "min", "h" and "d" the data's times are converted;
        times without a unit are taken to be in this one.
    dt : float, default the data's interval
        The model's sample time.
    method : "auto", "low-order" or "fir", default "auto"
        "auto" takes whichever does better on data held out.
    integrating : sequence of str, default detected
        The outputs that integrate. An empty list means none.
    zero : sequence of "INPUT->OUTPUT", default none
        Pairs that are known to have no effect.
    before : mapping by input, default detected
        An input's value before each test in `data` began, in its own unit.
    exclude : sequence of (from, to), default none
        Times in `data` at which the outputs are not to be used.
    settling_time : float, default estimated
        An upper limit: no dead time is longer, and no lag longer than a third of it.
    time, sheet, decimal, encoding : optional
        As in `read_data`.
    """
    from .fitting.choice import Settings
    from .summary import summarise

    given = [_signals(inputs, "inputs"), _signals(disturbances, "disturbances"), _signals(outputs, "outputs")]
    sources, targets = names(given[0] + given[1]), names(given[2])
    check_distinct(sources + targets)
    if not given[0] or not targets:
        raise InputError("Name at least one input and one output.")
    if len(sources) > MAX_INPUTS:
        raise InputError(f"There are {len(sources)} inputs; the limit is {MAX_INPUTS}. Split the plant.")
    check_names([method], METHODS, "method")
    ramps = None if integrating is None else name_list(integrating, targets, "output", "integrating")
    zeros = _zero_pairs(zero, sources, targets)
    if not isinstance(before, Mapping | None):
        raise InputError(f"before must give values by input, such as {{'{sources[0]}': 0}}.")
    check_names(before or {}, sources, "input", "before")
    before = {name: number(value, f"before of {name}") for name, value in (before or {}).items()}
    exclude = [interval(stretch, "Each stretch of exclude") for stretch in exclude]
    dt = None if dt is None else number(dt, "dt", positive=True)
    settling_time = None if settling_time is None else number(settling_time, "settling_time", positive=True)

    reading = dict(time=time, sheet=sheet, decimal=decimal, encoding=encoding)
    tables = _read(data, sources + targets, reading, "data")
    others: list[Table] = [] if validate is None else _read(validate, sources + targets, reading, "validate")
    for table in tables + others:
        _convert_time(table, time_unit or tables[0].time_unit, asked=bool(time_unit))
    step = _common_interval(tables, others)
    record = _checked(make_record(tables, len(sources), step, before, exclude), tables, targets)
    second = _checked(make_record(others, len(sources), step, {}, ()), others, targets) if others else None
    notes = [
        f"{table.source}: {note}" if tables[1:] + others else note for table in tables + others for note in table.notes
    ]
    for low, high in exclude:
        rows = sum(int(((table.time >= low) & (table.time <= high)).sum()) for table in tables)
        if not rows:
            span = f"{tables[0].time[0]:g} to {tables[0].time[-1]:g}"
            raise InputError(f"exclude: {tables[0].source} has no row from {low:g} to {high:g}. Its times are {span}.")
        notes.append(f"Excluded the outputs in {rows:,} rows from time {low:g} to {high:g}.")

    moved = np.flatnonzero(record.steps.any(axis=1)).tolist()
    if not moved:
        raise InputError(
            f"{tables[0].source}: no input moves; {', '.join(sources)} never moved. Use a record with moves in it. "
            "If the step came just before the first row, give the earlier value as before."
        )
    settings = [
        Settings(
            [j for j in moved if (sources[j], name) not in zeros],
            method,
            None if ramps is None else name in ramps,
            settling_time,
        )
        for name in targets
    ]
    units = tables[0].units
    signals = [tuple(replace(s, unit=s.unit or units[s.name]) for s in group) for group in given]
    result = summarise(record, second, settings, signals, dt or step, tables[0].time_unit, notes)
    for message in result.warnings + result.finding[: result.verdict == "poor"]:
        warn(message)
    return result


def _signals(items: Any, kind: str) -> Signals:
    if not isinstance(items, Iterable | Signal):
        raise InputError(f"{kind} must be a list of column names, not {items!r}.")
    items = [items] if isinstance(items, str | Signal) else items
    return as_signals([str(item) if isinstance(item, int) else item for item in items], kind)


def _zero_pairs(zero: Sequence[str], sources: list[str], targets: list[str]) -> set[tuple[str, str]]:
    pairs = {split_pair(pair) for pair in ([zero] if isinstance(zero, str) else zero)}
    check_names([source for source, _ in pairs], sources, "input", "zero")
    check_names([target for _, target in pairs], targets, "output", "zero")
    return pairs


def _read(data: Any, columns: list[str], reading: dict[str, Any], keyword: str) -> list[Table]:
    tests = data if isinstance(data, list | tuple) else [data]
    if not tests:
        raise InputError(f"{keyword} is an empty list. Give a file or a DataFrame.")
    labels = [f"{keyword}[{i}]" if len(tests) > 1 else f"The DataFrame in {keyword}" for i in range(len(tests))]
    return [read_table(test, columns, label=label, **reading) for test, label in zip(tests, labels, strict=True)]


def _convert_time(table: Table, unit: str, asked: bool) -> None:
    if table.time_unit in SECONDS and unit in SECONDS and unit != table.time_unit:
        table.time, table.time_unit = table.time * SECONDS[table.time_unit] / SECONDS[unit], unit
    elif asked and not table.time_unit:
        table.time_unit = unit
    elif asked and table.time_unit != unit:
        raise InputError(
            f"{table.source} has its times in {table.time_unit}, which can't be converted to {unit!r}. "
            f"Use one of {', '.join(SECONDS)}, or leave out time_unit."
        )


def _common_interval(tables: list[Table], others: list[Table]) -> float:
    """The first test's interval. The other tests must agree with it, and in their units."""
    first, step = tables[0], sample_interval(tables[0])
    for table in tables[1:] + others:
        for name, unit in ({"time": table.time_unit} | table.units).items():
            expected = ({"time": first.time_unit} | first.units)[name]
            if unit and expected and unit.casefold() != expected.casefold():
                raise InputError(f"{table.source} has {name} in {unit}, but {first.source} in {expected}. Convert one.")
        own = sample_interval(table)
        if not 0.1 <= own / step <= 10:
            raise InputError(
                f"{table.source} has an interval of {own:g}, but {first.source} of {step:g}. Export them alike."
            )
        if abs(own / step - 1) > 0.02:
            table.notes.append(f"Its interval of {own:g} was resampled to the first test's, {step:g}.")
    return step


def _checked(record: Record, tables: list[Table], targets: list[str]) -> Record:
    for name, values in zip(targets, record.y, strict=True):
        if (good := int((~np.isnan(values)).sum())) < SHORTEST:
            raise InputError(f"{tables[0].source}: {name} has only {good} good readings. It needs {SHORTEST} or more.")
    return record
