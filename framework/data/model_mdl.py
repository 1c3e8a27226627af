"""Aspen DMCplus model files (.mdl), as public samples show them. Only the new style is read."""

import re
from collections.abc import Sequence

import numpy as np

from ..checks import MAX_COEFFICIENTS, MAX_SIGNALS, InputError, count, number
from ..files import FilePath, read_bytes
from ..models.relabel import relabelled
from ..models.step_response import StepResponse, warn
from ..signals import Signal, check_distinct, names
from .cells import MAX_BYTES, decode

_NEW_STYLE = 9896
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)(?=[-+\s]|$)")


class _Lines:
    """The lines of the file, taken one at a time."""

    def __init__(self, text: str) -> None:
        self.lines, self.taken = text.rstrip().split("\n"), 1  # the first is a comment

    def text(self, what: str) -> str:
        while self.taken < len(self.lines):
            self.taken += 1
            if self.lines[self.taken - 1].strip():
                return self.lines[self.taken - 1]
        raise InputError(f"the file ends before {what}. Export it again.")

    def numbers(self, what: str, n: int) -> list[float]:
        values: list[float] = []
        while len(values) < n:
            line = self.text(what)
            found = _NUMBER.findall(line) if len(line) < 1000 else []
            if not found or _NUMBER.sub("", line).strip() or len(values) + len(found) > n:
                raise InputError(f"expected {what}, not {line.strip()[:40]!r}. Export the file again.")
            values += [number(float(text), what) for text in found]
        return values

    def count(self, what: str, most: int, least: int = 1) -> int:
        return count(self.numbers(what, 1)[0], what, most, least)

    def signal(self, what: str) -> tuple[Signal, list[str]]:
        """Read by column, since a unit may be empty or hold a blank."""
        line = self.text(what)
        if line[35:36] != " " or not line[36:37].strip():
            raise InputError(f"expected {what} from column 37 on. Export the file again.")
        return Signal(line[36:49].strip(), line[49:61].strip()), line[61:].split()

    def heading(self, signal: Signal) -> str:
        line = self.text(f"the curves of {signal.name}").strip()
        if line[:13].strip() != signal.name:
            raise InputError(f"expected the heading of {signal.name}, not {line[:40]!r}. Export the file again.")
        return line


def read_mdl(path: FilePath, disturbances: Sequence[str]) -> StepResponse:
    """Time is in minutes, as is the custom: the file names no unit."""
    notes: list[str] = []
    lines = _Lines(decode(read_bytes(path, MAX_BYTES), str(path), None, notes))
    try:
        model = _model(lines, notes)
    except InputError as error:
        raise InputError(f"{path}, line {lines.taken}: {error}") from None
    for note in notes:
        warn(f"{path}: {note}")
    return with_disturbances(model, disturbances, str(path))


def _model(lines: _Lines, notes: list[str]) -> StepResponse:
    for _ in range(lines.count("the number of file names", 1000, least=0)):
        lines.text("a file name")
    m, p = lines.count("the number of independents", MAX_SIGNALS), lines.count("the number of dependents", MAX_SIGNALS)
    n = lines.count("the number of coefficients", MAX_COEFFICIENTS)
    lines.numbers("a whole number", 1)
    dt = number(lines.numbers("the time to steady state", 1)[0], "the time to steady state", positive=True) / n
    if lines.numbers("the style flag", 1) != [_NEW_STYLE]:
        raise InputError(f"the style flag is not {_NEW_STYLE}. Export the model in the new style, or as a table.")
    inputs = [lines.signal("an independent's tag")[0] for _ in range(m)]
    outputs, ramps = [], []
    for _ in range(p):
        output, flags = lines.signal("a dependent's tag")
        if not flags or flags[0] not in ("0", "1", "2"):
            raise InputError(f"the ramp flag of {output.name} must be 0, 1 or 2. Export the file again.")
        outputs.append(output)
        ramps.append(flags[0] != "0")
    check_distinct(names(inputs + outputs))
    coefficients = []
    for output, ramp in zip(outputs, ramps, strict=True):
        lines.heading(output)
        lines.numbers(f"ten numbers under {output.name}", 10)
        for source in inputs:
            pair, gain = f"{source.name}->{output.name}", _NUMBER.fullmatch(lines.heading(source).split()[-1])
            values = [0.0, *lines.numbers(f"{n} coefficients of {pair}", n)]
            if not ramp and gain and abs(float(gain[1]) - values[-1]) > 1e-3 * max(map(abs, values)):
                notes.append(f"{pair} states a gain of {gain[1]}, but ends at {values[-1]:g}. The curve is used.")
            coefficients.append(values)
    if lines.taken < len(lines.lines):
        notes.append(f"The lines after {lines.taken} are not part of the model, and were left out.")
    curves = np.reshape(coefficients, (p, m, n + 1)).transpose(2, 0, 1)
    with np.errstate(all="ignore"):  # the model refuses what overflows
        slopes = (curves[-1] - curves[-2]) / dt * np.array(ramps)[:, None]
        return StepResponse(curves, dt, inputs=inputs, outputs=outputs, slopes=slopes, time_unit="min")


def with_disturbances(model: StepResponse, disturbances: Sequence[str], where: str) -> StepResponse:
    """The model with more of its inputs marked as not manipulated."""
    try:
        return relabelled(model, disturbances, {})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
