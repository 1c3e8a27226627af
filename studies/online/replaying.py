"""A controller run over a record: what it would have advised, and how well it predicted."""

import copy
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...controllers import Controller
from ...framework.checks import InputError, check_names, number
from ...framework.data.table import ReadingOptions
from ...framework.files import FilePath
from ...framework.signals import Array, Signals, have_sensors, names
from ..reports.replay import plot_replay, save_replay
from .advice import coast, has_setpoint, step_with, time_unit
from .record import Record, Wanted
from .sample import SWITCH, column_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROUNDING = 1e-9  # of an output's size; one that changed by less has stood still
LEAST_FORECASTS = 4  # a short record gets a shorter horizon, so that it still has about so many


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """What `replay` found. All values are in engineering units, and time is in the model's unit.

    Attributes
    ----------
    controller : Controller
        The one that was given.
    source : str
        The name of the record.
    table : DataFrame
        A row for each sample:
        `time`; each output with `OUTPUT.setpoint`, `OUTPUT.predicted` (a sample before) and `OUTPUT.forecast` (from
        the recorded inputs, up to `horizon` samples before); each input with `INPUT.command`; disturbances; `status`.
    metrics : dict
        By output, the root mean squares `prediction_error` and `forecast_error`, and `forecast_change`, which is the
        error of forecasting no change. By input, `total_move` as recorded and `command_difference`, the root mean
        square of the command less the recorded input. A figure that doesn't apply is NaN.
    horizon : int
        The length of a forecast in samples, or 0 for a controller that doesn't predict.
    notes : list of str
        What was assumed about the record.

    Examples
    --------
    >>> from dmckit.studies import load_study
    >>> study = load_study("inverse-response")
    >>> result = replay(study.controllers["P = 12"], study.run()["PI"].table)
    >>> result.horizon
    12
    """

    controller: Controller
    source: str
    table: pd.DataFrame
    metrics: dict[str, dict[str, float]]
    horizon: int
    notes: list[str]

    @property
    def finding(self) -> list[str]:
        """What the numbers show, in a few sentences."""
        sentences = []
        poor = []
        for y in self.controller.outputs:
            error = self.metrics["forecast_error"][y.name]
            change = self.metrics["forecast_change"][y.name]
            if max(error, change) > ROUNDING * y.size:
                off = f"{error:.3g} {y.unit}".strip()
                sentences.append(f"Forecasts of {y.name} are off by {off}, where it changed by {change:.3g}.")
                if error >= change:
                    poor.append(y.name)
        if poor:
            sentences.append(
                f"For {', '.join(poor)} they are no better than assuming no change. Either the model is wrong, "
                "or the inputs mostly answered loads that it doesn't know. On an integrating output, noise can do it "
                "too: the feedback carries its slope on through the forecast."
            )
        if not self.horizon:
            sentences.append("This controller makes no predictions.")
        return [*sentences, self._of_the_statuses()]

    def _of_the_statuses(self) -> str:
        steps = len(self.table)
        not_ok = Counter(status for status in self.table["status"] if status != "ok")
        if not not_ok:
            return f"All {steps:,} steps were ok."
        counts = ", ".join(f"{count:,} {status}" for status, count in not_ok.most_common())
        return f"Of {steps:,} steps, these were not ok: {counts}."

    def plot(self) -> "Figure":
        """Draw the outputs with their forecasts, and the inputs with the commands.

        Examples
        --------
        >>> from dmckit.studies import load_study
        >>> study = load_study("inverse-response")
        >>> result = replay(study.controllers["P = 12"], study.run()["PI"].table)
        >>> result.plot().savefig("replay.png")
        """
        return plot_replay(self)

    def save(self, folder: FilePath) -> None:
        """Write `replay.csv`, `replay.json` with the metrics, and `report.html`.

        Parameters
        ----------
        folder : path
            It is made if it doesn't exist. If writing fails, the files that were there stay whole.

        Examples
        --------
        >>> from dmckit.studies import load_study
        >>> study = load_study("inverse-response")
        >>> result = replay(study.controllers["P = 12"], study.run()["PI"].table)
        >>> result.save("results")
        """
        save_replay(self, self.finding, self.notes, folder)

    def __repr__(self) -> str:
        return f"<Replay of {self.source}: {len(self.table)} samples>"

    def _repr_html_(self) -> str:
        return str(self.table.to_html(max_rows=10, index=False))


def replay(
    controller: Controller,
    data: "FilePath | pd.DataFrame",
    *,
    columns: Mapping[str, str] | None = None,
    setpoints: Mapping[str, float] | None = None,
    before: Mapping[str, float] | None = None,
    time: str | bool | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    tag_column: str | bool | None = None,
) -> Replay:
    """Run a copy of a controller over a record, from a fresh start. Each command starts from the recorded input.

    Parameters
    ----------
    controller : Controller
        Of any type. It is left as it is.
    data : path or DataFrame
        With a column for each output, input and fed-forward disturbance, and perhaps `OUTPUT.setpoint` and
        `INPUT.manual`. The results of a study and the runner's log are read as they are. The runner's folder gives all
        its logs together.
    columns : mapping of signal to column, default the signal's name
        Where the record has other names than the controller.
    setpoints : mapping by output, default the column `OUTPUT.setpoint`, or else the nominal value
        Setpoints for the whole record, in each output's unit.
    before : mapping by input or disturbance, default the first row
        The values at which the plant was at rest before the record began, in each signal's unit.
    time : str or False, optional
        The time column, if it isn't found by itself. False counts the rows. Times are converted to the model's
        unit, where both units are known.
    sheet, decimal, encoding, tag_column : optional
        How to read the file, as for `read_data`.

    Returns
    -------
    Replay

    Examples
    --------
    >>> from dmckit.controllers import QDMC
    >>> from dmckit.framework import Scenario, simulate
    >>> from dmckit.plants import kiln
    >>> controller = QDMC(kiln().step_response(dt=10))
    >>> run = simulate(kiln(), controller, Scenario(600, setpoints=[(20, {"BZ": -24})]))
    >>> round(replay(controller, run.table).metrics["command_difference"]["KF"], 6)
    0.0
    """
    if not isinstance(controller, Controller):
        raise InputError(f"replay takes a controller, not {controller!r}. For a file, call load_controller first.")
    reading = ReadingOptions(time, sheet, decimal, encoding, tag_column)
    check_names(setpoints or {}, names(controller.outputs), "output", "setpoints")
    record = Record(data, _wanted(controller), columns or {}, before or {}, reading)
    all_setpoints = _setpoints(controller, record, setpoints or {})

    fresh = copy.copy(controller)
    fresh.reset(record.disturbances_before)
    horizon = min(fresh.describe().horizon, max(len(record.time) // LEAST_FORECASTS, 1))
    steps = _run(fresh, record, all_setpoints, horizon)
    table = _table(fresh, record, all_setpoints, steps)
    if fresh.goals.preview:
        record.notes.append("A replay gives no preview.")
    notes = [*record.notes, record.description]
    return Replay(controller, record.source, table, _metrics(fresh, record, steps), horizon, notes)


class _Steps(NamedTuple):
    """What the controller did at each sample. The arrays are (sample, signal), with NaN where there is no value."""

    commands: Array
    statuses: list[str]
    predicted: Array  # a sample before
    forecast: Array  # up to a horizon before
    unchanged: Array  # the readings from which each forecast began


def _run(controller: Controller, record: Record, setpoints: Array, horizon: int) -> _Steps:
    """Step at each sample, and start a forecast after each `horizon` of them."""
    in_manual = _in_manual(controller, record)
    is_off = record.readings([f"{y.name}.switch" for y in controller.outputs]) == 0
    measured = have_sensors(controller.outputs)
    samples = len(record.time)
    commands = np.zeros(record.applied.shape)
    statuses = []
    predicted, forecast, unchanged = np.full((3, *record.outputs.shape), np.nan)
    for k, readings in enumerate(record.outputs):
        manual = [u.name for u, is_manual in zip(controller.inputs, in_manual[k], strict=True) if is_manual]
        off = [y.name for y, switched_off in zip(controller.outputs, is_off[k], strict=True) if switched_off]
        step = step_with(controller, off)
        outputs = _named(controller.outputs, readings)
        move = step(outputs, _named(controller.outputs, setpoints[k]), *_known(controller, record, k), manual)
        commands[k] = list(move.inputs.values())
        statuses.append(move.status.value)

        last_step = controller.last_step
        assert last_step is not None
        last_step.withdraw()  # the plant got the recorded input, and not this command
        if horizon and k:
            assert last_step.outputs is not None
            predicted[k] = np.where(measured, readings - last_step.innovations, last_step.outputs)
        if horizon and k % horizon == 0:
            ahead = range(k + 1, min(k + 1 + horizon, samples))
            unchanged[ahead] = readings
            is_bad = measured & np.isnan(readings)
            forecast[ahead] = np.where(is_bad, np.nan, _forecast(controller, record, ahead))
    return _Steps(commands, statuses, predicted, forecast, unchanged)


def _in_manual(controller: Controller, record: Record) -> NDArray[np.bool_]:
    """As (sample, input): in manual, switched off, or under a main switch that is off."""
    in_manual = record.switched_on([f"{u.name}.manual" for u in controller.inputs])
    in_manual |= record.readings([f"{u.name}.switch" for u in controller.inputs]) == 0
    in_manual |= record.readings([column_of(SWITCH)]) == 0
    return in_manual


def _table(controller: Controller, record: Record, setpoints: Array, steps: _Steps) -> pd.DataFrame:
    columns = {"time": record.time}
    for i, name in enumerate(names(controller.outputs)):
        columns[name] = record.outputs[:, i]
        columns[f"{name}.setpoint"] = setpoints[:, i]
        columns[f"{name}.predicted"] = steps.predicted[:, i]
        columns[f"{name}.forecast"] = steps.forecast[:, i]
    for j, name in enumerate(names(controller.inputs)):
        columns[name] = record.inputs[:, j]
        columns[f"{name}.command"] = steps.commands[:, j]
    columns |= dict(zip(names(controller.disturbances), record.disturbances.T, strict=True))
    return pd.DataFrame({**columns, "status": steps.statuses})


def _metrics(controller: Controller, record: Record, steps: _Steps) -> dict[str, dict[str, float]]:
    return {
        "prediction_error": _named(controller.outputs, _rms(record.outputs - steps.predicted)),
        "forecast_error": _named(controller.outputs, _rms(record.outputs - steps.forecast)),
        "forecast_change": _named(controller.outputs, _rms(record.outputs - steps.unchanged)),
        "total_move": _named(controller.inputs, np.nansum(np.abs(record.inputs - record.applied), axis=0)),
        "command_difference": _named(controller.inputs, _rms(steps.commands - record.inputs)),
    }


def _wanted(controller: Controller) -> Wanted:
    optional = [
        *(f"{y.name}.setpoint" for y in controller.outputs),
        *(f"{u.name}.manual" for u in controller.inputs),
        *(f"{signal.name}.switch" for signal in controller.outputs + controller.inputs),
        column_of(SWITCH),
    ]
    signals = (controller.outputs, controller.inputs, controller.disturbances)
    return Wanted(*signals, controller.dt, time_unit(controller), optional)


def _setpoints(controller: Controller, record: Record, given: Mapping[str, float]) -> Array:
    """As (sample, output): those that are given, or else the record's, or else the nominal values."""
    setpoints = record.held([f"{y.name}.setpoint" for y in controller.outputs])
    for i, y in enumerate(controller.outputs):
        if y.name in given or not record.has(f"{y.name}.setpoint"):
            setpoints[:, i] = number(given.get(y.name, y.nominal), f"setpoints: {y.name}")
            if y.name not in given and has_setpoint(controller, y.name):
                record.notes.append(f"{y.name} has no setpoint in the record, so its nominal {y.nominal:g} is used.")
    return setpoints


def _named(signals: Signals, values: Array) -> dict[str, float]:
    return dict(zip(names(signals), values.tolist(), strict=True))


def _known(controller: Controller, record: Record, k: int) -> tuple[dict[str, float], dict[str, float]]:
    """The measured disturbances at sample `k`, and the inputs that were applied before it."""
    return _named(controller.disturbances, record.disturbances[k]), _named(controller.inputs, record.applied[k])


def _forecast(controller: Controller, record: Record, samples: range) -> Array:
    """The outputs that the controller expects from the recorded inputs alone. It is left as it was."""
    snapshot = controller.snapshot()
    outputs = np.zeros((len(samples), len(controller.outputs)))
    for row, k in enumerate(samples):
        coast(controller, *_known(controller, record, k))
        assert controller.last_step is not None
        outputs[row] = controller.last_step.outputs
    controller.restore(snapshot)
    return outputs


def _rms(errors: Array) -> Array:
    known = [column[~np.isnan(column)] for column in errors.T]
    return np.array([math.hypot(*column) / math.sqrt(len(column)) if len(column) else math.nan for column in known])
