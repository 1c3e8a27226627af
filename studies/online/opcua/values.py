"""OPC UA values as a controller needs them, and commands in the data types of their nodes."""

import math
from datetime import UTC, datetime
from typing import Any

import numpy as np
from asyncua import ua

WHOLE = {"SByte": "i1", "Byte": "u1", "Int16": "i2", "UInt16": "u2", "Int32": "i4", "UInt32": "u4"}
WHOLE |= {"Int64": "i8", "UInt64": "u8"}
NUMERIC = ("Double", "Float", *WHOLE)
NO_TIME = datetime(1601, 1, 1, tzinfo=UTC)  # how an empty timestamp is sent


class BadValue(Exception):
    """Says why a value can't be used."""


def good_value(data: Any) -> Any:
    """Only the severity Good will do: an Uncertain value may be the last that was usable, or a substitute."""
    if data.StatusCode is not None and not data.StatusCode.is_good():
        # The low bits only add details, and have no name.
        raise BadValue(ua.StatusCode(data.StatusCode.value & 0xFFFF0000).name)
    value = None if data.Value is None else data.Value.Value
    if not isinstance(value, int | float | str):
        raise BadValue("empty" if value is None else "no single number")
    return value


def good_number(data: Any, finite: bool = True) -> float:
    value = good_value(data)
    if isinstance(value, str):
        raise BadValue("text")
    if math.isnan(value) or (finite and abs(value) >= 1e100):
        raise BadValue(str(value))
    return float(value)


def is_one_of(mode: Any, modes: list[Any]) -> bool:
    """Control systems pad their texts, and people type them in either case."""
    return mode in modes or str(mode).strip().casefold() in [str(own).strip().casefold() for own in modes]


def check_age(data: Any, now: datetime, most: float) -> None:
    """The source's timestamp tells when the value last changed; the server's stands in where there is none."""
    stamps = [stamp for stamp in (data.SourceTimestamp, data.ServerTimestamp) if stamp and stamp > NO_TIME]
    if stamps and (now - stamps[0]).total_seconds() > most:
        raise BadValue("stale")


def storable(value: float, kind: str, low: float, high: float, applied: float) -> float:
    """The nearest value that a node of this data type holds, without being rounded over `low` or `high`."""
    if kind == "Double":
        return value
    if kind == "Float":
        most = float(np.finfo(np.float32).max)
        near = np.float32(min(max(value, -most), most))
        choices = [float(near), *(float(np.nextafter(near, np.float32(side))) for side in (-most, most))]
    else:
        span = np.iinfo(WHOLE[kind])
        choices = [min(max(whole, span.min), span.max) for whole in (math.floor(value), math.ceil(value))]
    if inside := [choice for choice in choices if low <= choice <= high]:
        return min(inside, key=lambda choice: abs(choice - value))
    return min(choices, key=lambda choice: abs(choice - applied))


def next_beat(value: Any, kind: str) -> Any:
    """A Boolean toggles. A number counts up, and wraps where any type of its size can."""
    if kind == "Boolean":
        return not value
    last = int(value) if isinstance(value, int | float) and math.isfinite(value) else 0
    beat = (last + 1) % (128 if kind in ("SByte", "Byte") else 32768)
    return beat if kind in WHOLE else float(beat)
