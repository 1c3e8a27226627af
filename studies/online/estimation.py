"""A soft sensor: a state estimator run over a record, with no controller."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...controllers.base.kinds import setting_names
from ...controllers.base.settings import Ranges, frozen
from ...controllers.estimators.choice import GivenEstimator
from ...framework.checks import InputError, check_names, check_size, name_list, number
from ...framework.data.table import ReadingOptions
from ...framework.files import FilePath
from ...framework.models.plant import Plant
from ...framework.signals import Array, Signals, names
from ...framework.simulation.estimates import Estimated, EstimateLog, estimate_columns, free_name
from ...framework.simulation.move import Move, Status
from ..given import Result
from ..reports.estimation import EstimationData, estimation_finding, plot_estimation, save_estimation, summary_table
from .record import Record, Wanted
from .soft_sensor import SoftSensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OVERDUE = 1.5  # times its usual interval: a reading that takes longer has been missed, and isn't just uneven
COLUMNS_PER_QUANTITY = 3


class Estimation(Result):
    """What `estimate` found. All values are in engineering units, and time is in the plant's unit.

    Attributes
    ----------
    table : DataFrame
        A row for each sample:
        `time`; the outputs, inputs and measured disturbances as recorded; `NAME.estimate` and `NAME.std` for each
        output, state and estimated quantity, with `NAME.true` if the record has values of it; `OUTPUT.filtered`, the
        reading that the estimate would give; `OUTPUT.innovation`, the reading less its prediction; `status`; `message`.
    notes : list of str
        What was assumed about the record.

    Examples
    --------
    >>> from dmckit.plants import spherical_tank
    >>> tank = spherical_tank()
    >>> record = pd.DataFrame({"time": [0, 30, 60], "inflow": tank.nominal["inflow"], "level": 0.25})
    >>> estimate(tank, record).table["status"].tolist()
    ['ok', 'ok', 'ok']
    """

    def __init__(self, data: EstimationData) -> None:
        self._data = data
        self.table = data.table
        self.notes = data.notes

    @property
    def finding(self) -> list[str]:
        """What the numbers show, in a few sentences."""
        return estimation_finding(self._data)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each estimate: its last value and deviation, and its error if the record has values of it."""
        header, rows = summary_table(self._data.quantities)
        return pd.DataFrame(rows, columns=header)

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """Draw the estimates with a band of two standard deviations, and the readings.

        Parameters
        ----------
        names : sequence of str, optional
            The outputs, states and estimated quantities to draw. By default, at most 12 are chosen.

        Examples
        --------
        >>> import pandas as pd
        >>> from dmckit.plants import spherical_tank
        >>> tank = spherical_tank()
        >>> record = pd.DataFrame({"time": [0, 30, 60], "inflow": tank.nominal["inflow"], "level": 0.25})
        >>> estimate(tank, record).plot(["level"]).savefig("level.png")
        """
        return plot_estimation(self._data, names)

    def save(self, folder: FilePath) -> None:
        """Write `estimates.csv` and `report.html`.

        Parameters
        ----------
        folder : path
            It is made if it doesn't exist. If writing fails, the files that were there stay whole.

        Examples
        --------
        >>> import pandas as pd
        >>> from dmckit.plants import spherical_tank
        >>> tank = spherical_tank()
        >>> record = pd.DataFrame({"time": [0, 30, 60], "inflow": tank.nominal["inflow"], "level": 0.25})
        >>> estimate(tank, record).save("results")
        """
        save_estimation(self._data, folder)

    def _shown(self) -> pd.DataFrame:
        return self.summary


def estimate(
    plant: Plant,
    data: "FilePath | pd.DataFrame",
    dt: float | None = None,
    *,
    feedforward: Sequence[str] = (),
    sensor_ranges: Ranges = None,
    input_limits: Ranges = None,
    at_rest: bool = True,
    initial: Mapping[str, float] | None = None,
    before: Mapping[str, float] | None = None,
    columns: Mapping[str, str] | None = None,
    time: str | bool | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    tag_column: str | bool | None = None,
    **settings: Any,
) -> Estimation:
    """Estimate a plant's states, outputs and unknowns over a record. Each estimate uses only the readings so far.

    Parameters
    ----------
    plant : Plant
        It needs no inputs, and no steady state.
    data : path or DataFrame
        With a column for each input, each output that has a sensor, and each disturbance in `feedforward`. An empty
        cell is no reading. A column of any other state, parameter or signal is only compared with its estimate.
    dt : float, default the interval of the rows
        The sample time, in the plant's time unit.
    feedforward : sequence of str
        The disturbances that are measured.
    sensor_ranges : (low, high) or mapping by name, default none
        In each signal's unit. A reading outside its range is left out.
    input_limits : (low, high) or mapping by name, default none
        In each input's unit. They only guide the choice of the disturbance model, as they do in a controller.
    at_rest : bool, default True
        False for a record that begins in motion, where the states aren't known.
    initial : mapping by state, default the nominal values
        A first guess of the states, in each state's unit. With it, the record begins in motion.
    before : mapping by input or disturbance, default the first row
        Their values before the record began, in each signal's unit.
    columns : mapping of signal to column, default the signal's name
        Where the record has other names than the plant.
    time : str or False, optional
        The time column, if it isn't found by itself. False counts the rows. Times are converted to the plant's
        unit, where both units are known.
    sheet, decimal, encoding, tag_column : optional
        How to read the file, as for `read_data`.
    **settings
        Those of NMPC's estimator, as described there: `estimator`, `estimate`, `noise_ratio`, `sensor_noise`,
        `drift`, `start_uncertainty`, `disturbance_model` and `estimation_horizon`.

    Returns
    -------
    Estimation

    Examples
    --------
    >>> from dmckit.plants import spherical_tank
    >>> tank = spherical_tank()
    >>> record = pd.DataFrame({"time": [0, 30, 60], "inflow": tank.nominal["inflow"], "level": [0.25, None, 0.25]})
    >>> estimate(tank, record).table["level.estimate"].round(3).tolist()
    [0.25, 0.25, 0.25]
    """
    _check_plant(plant)
    check_names(settings, setting_names(GivenEstimator), "setting", "estimate")
    given = GivenEstimator(**{name: frozen(value) for name, value in settings.items()})
    if not isinstance(at_rest, bool):
        raise InputError(f"at_rest must be true or false, not {at_rest!r}.")
    for where, value in {"initial": initial, "before": before, "columns": columns}.items():
        if value is not None and not isinstance(value, Mapping):
            raise InputError(f"{where} must be a mapping by name, not {value!r}.")
    at_rest = at_rest and not initial
    measured = _measured_disturbances(plant, feedforward)

    comparable = names(plant.outputs + plant.states + plant.disturbances + plant.parameters)
    references = list(dict.fromkeys([*comparable, *(f"{name}.true" for name in comparable)]))
    dt = None if dt is None else number(dt, "dt", positive=True)
    wanted = Wanted(plant.outputs, plant.inputs, measured, dt, plant.time_unit, references=references)
    reading = ReadingOptions(time, sheet, decimal, encoding, tag_column)
    record = Record(data, wanted, columns or {}, before or {}, reading)
    check_size(len(record.time) * len(comparable) * COLUMNS_PER_QUANTITY, "The table", "Raise dt, or split the record.")

    sensor = SoftSensor(plant, record.dt, measured, given, sensor_ranges=sensor_ranges, input_limits=input_limits)
    sensor.reset(record.disturbances_before, at_rest, initial or {})
    if at_rest and plant.steady:
        record.notes.append("The plant is taken to be at rest when the record begins.")
    own: dict[str, Any] = {"dt": record.dt, "feedforward": names(measured) or None, "sensor_ranges": sensor_ranges}
    own |= {"at_rest": at_rest, "initial": initial or None, "before": before or None}
    shown = {name: value for name, value in (own | settings).items() if value is not None}
    return Estimation(_run(sensor, plant, measured, record, shown))


def _check_plant(plant: Plant) -> None:
    if not isinstance(plant, Plant):
        raise InputError(f"estimate takes a Plant, with equations or transfer functions, not {plant!r}.")
    if not any(y.measured for y in plant.outputs):
        raise InputError("No output has a sensor, so there is nothing to estimate from. Use a Simulator.")


def _measured_disturbances(plant: Plant, feedforward: Sequence[str]) -> Signals:
    named = name_list(feedforward, names(plant.disturbances), "disturbance", "feedforward")
    measured = tuple(signal for signal in plant.disturbances if signal.name in named)
    for signal in measured:
        if not signal.measured:
            raise InputError(f"feedforward: {signal.name} has no sensor. Drop it here, or drop measured=False.")
    return measured


def _run(
    sensor: SoftSensor, plant: Plant, measured: Signals, record: Record, settings: dict[str, Any]
) -> EstimationData:
    with_sensors = tuple(y for y in plant.outputs if y.measured)
    outputs = record.readings(names(with_sensors))
    reports = [Move({}) for _ in record.time]
    for name, values in zip(names(with_sensors + measured), np.hstack([outputs, record.disturbances]).T, strict=True):
        _flag_gaps(name, values, reports, record, plant.time_unit)

    log = EstimateLog()
    filtered = np.zeros(record.outputs.shape)
    innovations = np.zeros(record.outputs.shape)
    for k, report in enumerate(reports):
        disturbances = _arrived(measured, record.disturbances[k])
        sample = sensor.step(_arrived(with_sensors, outputs[k]), disturbances, record.applied[k].tolist(), report)
        log.add(sample.estimates, sample.deviations)
        filtered[k] = sample.filtered
        innovations[k] = sample.innovations
    quantities = [_beside_record(quantity, plant, record) for quantity in log.quantities(plant)]
    _note_unused(plant, measured, quantities, record)

    table: dict[str, Any] = {"time": record.time}
    table |= {name: record.outputs[:, i] for i, name in enumerate(names(plant.outputs)) if record.has(name)}
    table |= dict(zip(names(plant.inputs), record.inputs.T, strict=True))
    table |= dict(zip(names(measured), record.disturbances.T, strict=True))
    table |= estimate_columns(quantities, table)
    for i, y in enumerate(plant.outputs):
        if y.measured:
            table[free_name(f"{y.name}.filtered", table)] = filtered[:, i]
            table[free_name(f"{y.name}.innovation", table)] = innovations[:, i]
    table["status"] = [report.status.value for report in reports]
    table[free_name("message", table)] = [report.message for report in reports]
    return EstimationData(
        plant=plant,
        source=record.source,
        settings=settings,
        table=pd.DataFrame(table),
        quantities=quantities,
        readings=np.where(np.isnan(innovations), np.nan, record.outputs),
        innovations=innovations,
        reports=reports,
        notes=[record.description, *record.notes],
    )


def _arrived(signals: Signals, values: Array) -> dict[str, float]:
    return {name: value for name, value in zip(names(signals), values.tolist(), strict=True) if not np.isnan(value)}


def _flag_gaps(name: str, values: Array, reports: list[Move], record: Record, time_unit: str) -> None:
    """A sample without a reading is a fault only if a reading is overdue. A laboratory's comes seldom."""
    samples = np.arange(len(values))
    arrivals = samples[~np.isnan(values)]
    usual = float(np.quantile(np.diff(arrivals), 0.5, method="lower")) if len(arrivals) > 1 else len(values)
    if len(arrivals) < 2:
        record.notes.append(f"{name} has {'only one' if len(arrivals) else 'no'} reading at the samples.")
    elif usual > 1:
        interval = f"{usual * record.dt:.4g} {time_unit}".strip()
        record.notes.append(f"{name} has a reading about every {interval}. The samples in between are no fault.")
    waited = samples - np.maximum.accumulate(np.where(np.isnan(values), -1, samples))
    for k in np.flatnonzero(waited >= int(OVERDUE * usual)):
        reports[k].flag(Status.BAD_MEASUREMENT, f"the measurement of {name} is missing")


def _beside_record(quantity: Estimated, plant: Plant, record: Record) -> Estimated:
    """With the record's values of it, unless those are readings that the estimator has used, or are late."""
    name = quantity.name
    is_reading = any(y.name == name and (y.measured or y.delay) for y in plant.outputs)
    if record.has(f"{name}.true"):
        return quantity.beside({name: record.readings([f"{name}.true"])[:, 0]})
    if is_reading:
        return quantity
    if name not in names(plant.outputs):  # the record has looked at those itself
        record.note_units((quantity.signal,))
    return quantity.beside({name: record.readings([name])[:, 0]})


def _note_unused(plant: Plant, measured: Signals, quantities: list[Estimated], record: Record) -> None:
    """A disturbance in the record that is neither read nor estimated stays nominal, which may be an oversight."""
    known = {*names(measured), *(quantity.name for quantity in quantities)}
    for signal in plant.disturbances:
        if signal.name in known or not signal.measured:
            continue
        values = record.readings([signal.name])
        if not np.allclose(values[~np.isnan(values)], signal.nominal, atol=0):
            record.notes.append(
                f"{signal.name} is taken to stay at {signal.nominal:g}. To use its column, name it in feedforward."
            )
