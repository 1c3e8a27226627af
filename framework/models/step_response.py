"""Step-response models."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import MAX_COEFFICIENTS, InputError, ModelWarning, check_names, check_size, count, name_list, number
from ..data.model_writing import write_model_json, write_workbook
from ..display import signals_html
from ..exchange import linear_systems
from ..files import FilePath, write_csv
from ..integer_inputs import warn_if_relaxed
from ..plots import plot_curves
from ..signals import Array, Signal, as_signals, check_distinct, names, numbers_by_pair, split_pair
from .adjustments import ByPair, read_adjustment, with_delays
from .channels import TIME_ROUNDING
from .linearisation import TINY
from .model_data import StepResponseData
from .roles import sort_signals
from .scale_guesses import with_guessed_scales

if TYPE_CHECKING:
    import control
    import pandas as pd
    import scipy.signal
    from matplotlib.figure import Figure

SAMPLE_DIGITS = 9  # a time that is a whole number of samples to this many digits is on that sample
LATEST_RISE = 0.999  # of a sample: a curve needs some of it to get to its first coefficient

# Shares of a curve's peak.
STILL_MOVING = 0.03  # a last change above this is no noise or rounding: the list ends too early
HARMFUL_CUT = 0.02  # leaving out more than this shows as a bump in the closed loop
HARMLESS_CUT = 0.01  # what the advised horizon leaves out
SHORT_LIST = 5  # a curve of so few samples may well end with a large change, as that of a dead time does


class StepResponse(StepResponseData):
    """How each output answers a unit step in each input and disturbance, sample by sample.

    Most models come from `Plant.step_response`, `StepResponse.from_coefficients` or `identify`.
    A model can also stand in for the plant in a simulation.

    Parameters
    ----------
    curves : array (N + 1, outputs, inputs + disturbances)
        `curves[i]` is the response i samples after the step, in engineering units. `curves[0]` is the jump.
    dt : float
        Sample time, in `time_unit`.
    inputs, outputs, disturbances : sequence of Signal or str
        The curves include any `delay` of theirs.
    gains, slopes : array (outputs, inputs + disturbances), optional
        Past N a response is gain + slope·time. By default it stays at its last coefficient.
        An output with a slope is integrating.
    delays : array (outputs, inputs + disturbances), optional
        Dead times, where they are known more exactly than the curves show. In `time_unit`.
    time_unit : str
        Such as "s" or "min".

    Examples
    --------
    >>> model = StepResponse.from_coefficients({"steam->T": [0, 1.2, 1.8, 2, 2]}, dt=30, time_unit="s")
    >>> model["steam->T"].tolist()
    [0.0, 0.0, 1.2, 1.8, 2.0, 2.0]
    >>> model.adjusted(gain=1.5).gains.tolist()
    [[3.0]]
    >>> model.resampled(dt=15).model_horizon
    10
    """

    def __init__(
        self,
        curves: ArrayLike,
        dt: float,
        *,
        inputs: Sequence[Signal | str],
        outputs: Sequence[Signal | str],
        disturbances: Sequence[Signal | str] = (),
        gains: ArrayLike | None = None,
        slopes: ArrayLike | None = None,
        delays: ArrayLike | None = None,
        time_unit: str = "",
    ) -> None:
        self.dt = number(dt, "dt", positive=True)
        self.time_unit = time_unit
        self.inputs = as_signals(inputs, "inputs")
        self.outputs = as_signals(outputs, "outputs")
        self.disturbances = as_signals(disturbances, "disturbances")
        check_distinct(names(self.inputs + self.disturbances + self.outputs))
        if not self.inputs or not self.outputs:
            raise InputError("A model needs at least one input and one output.")

        shape = (len(self.outputs), len(self.inputs) + len(self.disturbances))
        rows = np.shape(curves)[0] if np.ndim(curves) else 0
        n = count(rows - 1, "The number of coefficients", MAX_COEFFICIENTS)
        self.curves = self._checked(curves, (n + 1, *shape), "curves")
        if slopes is None:
            slopes = np.zeros(shape)
        self.slopes = self._checked(slopes, shape, "slopes")
        if gains is None:  # the line goes through the last coefficient
            gains = self.curves[-1] - self.slopes * n * self.dt
        self.gains = self._checked(gains, shape, "gains")
        if delays is None:  # until the last sample at which the curve is still zero
            first_nonzero = (self.curves != 0).argmax(axis=0)
            delays = np.maximum(first_nonzero - 1, 0) * self.dt
        self.delays = self._checked(delays, shape, "delays")

        peaks = np.maximum(self.curves.max(axis=0), -self.curves.min(axis=0))
        for output, waits, responds in zip(self.outputs, self.delays, peaks > 0, strict=True):
            if output.delay and np.any(waits[responds] < output.delay - self.dt):
                warn(
                    f"{output.name} responds sooner than its delay allows. The curves are used as they are, so they "
                    f"must include it: use adjusted(extra_delay={{'{output.name}': {output.delay:g}}})."
                )
        signals = with_guessed_scales(peaks, self.inputs, self.disturbances, self.outputs)
        self.inputs, self.disturbances, self.outputs = signals

    def _checked(self, values: ArrayLike, shape: tuple[int, ...], what: str) -> Array:
        array = np.array(values, dtype=float)
        if array.shape != shape:
            raise InputError(f"{what} must have the shape {shape}, not {array.shape}.")
        if not np.isfinite(array).all():
            output, source = np.argwhere(~np.isfinite(array))[0][-2:]
            pair = pair_name(self, output, source)
            raise InputError(f"The {what} of {pair} hold NaN or infinity. Fill in the value.")
        array.flags.writeable = False
        return array

    @classmethod
    def from_coefficients(
        cls,
        coefficients: Mapping[Any, Sequence[float]],
        dt: float = 1.0,
        *,
        disturbances: Sequence[str] = (),
        integrating: Sequence[str] = (),
        signals: Sequence[Signal] = (),
        time_unit: str = "",
    ) -> "StepResponse":
        """A model from lists of step-response coefficients. `StepResponse` has an example.

        Parameters
        ----------
        coefficients : mapping of "INPUT->OUTPUT" to sequence of float
            a₁, a₂, …, in output units per input unit. Each list keeps its last value. Pairs left out are zero.
        dt : float, default 1
            The time between two coefficients, in `time_unit`.
        disturbances : sequence of str
            The inputs that aren't manipulated.
        integrating : sequence of str
            The outputs whose lists keep their last slope, in place of their last value.
        signals : sequence of Signal
            Adds units, nominal values and scales. The `delay` of an output here makes its curves later.
        time_unit : str
            Such as "s" or "min".
        """
        pairs = {split_pair(key): _curve(key, values) for key, values in coefficients.items()}
        inputs, unmanipulated, outputs = sort_signals(
            [source for source, _ in pairs], [output for _, output in pairs], disturbances, signals
        )
        source_names = names(inputs + unmanipulated)
        output_names = names(outputs)
        integrating = name_list(integrating, output_names, "output", "integrating")

        length = max(map(len, pairs.values()), default=0)
        curves = np.zeros((length, len(output_names), len(source_names)))
        slopes = np.zeros(curves.shape[1:])
        for (source, output), curve in pairs.items():
            if len(curve) < 2:
                raise InputError(f"{source}->{output} has no coefficients. Give some, or leave the pair out.")
            row = output_names.index(output)
            column = source_names.index(source)
            rise = curve[-1] - curve[-2] if output in integrating else 0.0
            continued = curve[-1] + rise * np.arange(1, length - len(curve) + 1)
            curves[:, row, column] = np.append(curve, continued)
            slopes[row, column] = rise / number(dt, "dt", positive=True)
            if rise == 0 and _is_still_moving(curve):
                warn(f"{source}->{output} is still moving at its last coefficient. Add more, or call it integrating.")
        at_once = with_delays(outputs, np.zeros(len(outputs)))
        model = cls(
            curves, dt, inputs=inputs, outputs=at_once, disturbances=unmanipulated, slopes=slopes, time_unit=time_unit
        )
        late = {output.name: output.delay for output in outputs if output.delay}
        return replace(model.adjusted(extra_delay=late), outputs=outputs) if late else model

    @property
    def model_horizon(self) -> int:
        """N, the number of coefficients after a₀."""
        return len(self.curves) - 1

    @property
    def integrating(self) -> list[str]:
        """Names of the outputs that keep a slope."""
        return [output.name for output, slopes in zip(self.outputs, self.slopes, strict=True) if slopes.any()]

    def extended(self, n: int) -> Array:
        """The curves for samples 0 … `n`, continued past N if need be.

        Examples
        --------
        >>> model = StepResponse.from_coefficients({"u->y": [1, 1.5, 2, 2]})
        >>> model.extended(6).ravel().tolist()
        [0.0, 1.0, 1.5, 2.0, 2.0, 2.0, 2.0]
        """
        check_size(n * self.gains.size, "The step responses", "Raise dt or shorten the horizon.")
        later_times = np.arange(len(self.curves), n + 1)[:, None, None] * self.dt
        return np.concatenate([self.curves[: n + 1], self.gains + self.slopes * later_times])

    def at_times(self, times: ArrayLike) -> Array:
        """The curves at any `times`, in the model's time unit. Straight lines join the samples.

        The result is an array (time, output, input or disturbance).

        Examples
        --------
        >>> model = StepResponse.from_coefficients({"u->y": [1, 1.5, 2, 2]})
        >>> model.at_times([0.5, 1.5]).ravel().tolist()
        [0.5, 1.25]
        """
        times = np.atleast_1d(np.asarray(times, dtype=float))
        if not np.isfinite(times).all():
            raise InputError("times must be finite. The values at which the curves end are in `gains`.")
        if times.ndim == 1:  # the same times for every pair
            times = times.reshape(-1, 1, 1)
        times = np.broadcast_to(times, (len(times), *self.gains.shape))
        samples = np.round(times / self.dt, SAMPLE_DIGITS)

        curves = self.extended(self.model_horizon + 2)  # the last two lie on the final line, and so continue it
        before = np.clip(np.floor(samples), 0, len(curves) - 2).astype(int)
        value_before = np.take_along_axis(curves, before, 0)
        value_after = np.take_along_axis(curves, before + 1, 0)

        # Where a dead time ends between two samples, the line starts there.
        delay_samples = np.round(self.delays / self.dt, SAMPLE_DIGITS)
        start = np.where(value_before == 0, np.clip(delay_samples - before, 0, LATEST_RISE), 0.0)
        elapsed = np.maximum(samples - before - start, 0)
        values = value_before + (value_after - value_before) * elapsed / (1 - start)
        return np.where(samples < 0, 0.0, values)

    def resampled(self, dt: float) -> "StepResponse":
        """The same model at the sample time `dt`, in the model's time unit, by linear interpolation.

        Examples
        --------
        >>> model = StepResponse.from_coefficients({"u->y": [1, 1.5, 2, 2]})
        >>> model.resampled(2).extended(2).ravel().tolist()
        [0.0, 1.5, 2.0]
        """
        if abs(number(dt, "dt", positive=True) / self.dt - 1) < TIME_ROUNDING:
            return self
        n = count(np.ceil(self.model_horizon * self.dt / dt), f"At dt = {dt:g}, model_horizon", MAX_COEFFICIENTS)
        check_size(n * self.gains.size, "The step responses", "Raise dt.")
        return replace(self, curves=self.at_times(np.arange(n + 1) * dt), dt=dt)

    def truncated(self, model_horizon: ByPair) -> "StepResponse":
        """The model with fewer coefficients. It warns if a curve is cut before it has settled.

        Parameters
        ----------
        model_horizon : int, or mapping by signal or "INPUT->OUTPUT"
            N, in samples.

        Examples
        --------
        >>> model = StepResponse.from_coefficients({"u->y": [1, 1.5, 2, 2]})
        >>> model.truncated(3).model_horizon
        3
        """
        sources = self.inputs + self.disturbances
        lengths = numbers_by_pair(model_horizon, sources, self.outputs, "model_horizon", self.model_horizon)
        n = max(count(length, "model_horizon", MAX_COEFFICIENTS) for length in np.unique(lengths))
        curves = self.extended(max(n, self.model_horizon))
        samples = np.arange(len(curves))[:, None, None]
        lines = self.gains + self.slopes * samples * self.dt
        is_cut = samples > lengths

        gaps = np.abs(curves - lines)
        peaks = np.abs(curves).max(axis=0)
        lost = np.where(is_cut, gaps, 0).max(axis=0) / (peaks + TINY)
        if lost.max() > HARMFUL_CUT:
            output, source = map(int, np.unravel_index(lost.argmax(), lost.shape))
            length = lengths[output, source]
            enough = np.flatnonzero(gaps[:, output, source] > HARMLESS_CUT * peaks[output, source])[-1]
            warn(
                f"model_horizon = {length:.0f} truncates {pair_name(self, output, source)} {lost.max():.0%} short of "
                f"its final value, which gives a bump {length:.0f} samples after each move. Use {enough} or more."
            )
        return replace(self, curves=np.where(is_cut, lines, curves)[: n + 1])

    def adjusted(
        self, *, gain: ByPair = 1.0, lag: ByPair = 1.0, delay: ByPair = 1.0, extra_delay: ByPair = 0.0
    ) -> "StepResponse":
        """The model with its gains, time constants and dead times multiplied, and `extra_delay` added.

        Each is one number, or a mapping by signal or "INPUT->OUTPUT".

        Parameters
        ----------
        gain, lag, delay : float or mapping, default 1
            Factors on the gains, the time constants and the dead times.
        extra_delay : float or mapping, default 0
            More dead time, in the model's time unit.

        Examples
        --------
        >>> model = StepResponse.from_coefficients({"u->y": [1, 1.5, 2, 2]})
        >>> model.adjusted(gain=1.5).gains.tolist()
        [[3.0]]
        """
        new = read_adjustment(self, self.delays, gain, lag, delay, extra_delay)
        ends = new.delays + (self.model_horizon * self.dt - self.delays) * new.lags
        n = count(max(np.ceil(ends.max() / self.dt - TIME_ROUNDING), 1), "model_horizon", MAX_COEFFICIENTS)

        # s_new(t) = factor · s((t − new delay) / lag + old delay)
        factors = new.gains * np.where(self.slopes != 0, new.lags, 1)  # stretching a ramp must not flatten it
        since_delay = np.arange(n + 1)[:, None, None] * self.dt - new.delays
        stretched = factors * self.at_times(since_delay / new.lags + self.delays)
        shortest = np.where(self.curves.any(axis=0), new.delays, np.inf).min(axis=1)
        return replace(
            self,
            curves=np.where(since_delay < -TIME_ROUNDING * self.dt, 0, stretched),
            gains=factors * (self.gains + self.slopes * (self.delays - new.delays / new.lags)),
            slopes=new.gains * self.slopes,
            delays=new.delays,
            outputs=with_delays(self.outputs, np.minimum([y.delay for y in self.outputs], shortest)),
        )

    def __getitem__(self, pair: str | tuple[str, str]) -> Array:
        """The curve a₀ … a_N of "INPUT->OUTPUT"."""
        source, output = split_pair(pair)
        source_names = names(self.inputs + self.disturbances)
        output_names = names(self.outputs)
        check_names([source], source_names, "input")
        check_names([output], output_names, "output")
        return self.curves[:, output_names.index(output), source_names.index(source)]

    @property
    def table(self) -> "pd.DataFrame":
        """The coefficients, with `time` from 0 and a column "INPUT->OUTPUT" for each pair."""
        import pandas as pd

        output_count, source_count = self.gains.shape
        columns: dict[str, Array] = {"time": np.arange(len(self.curves)) * self.dt}
        for source, output in np.ndindex(source_count, output_count):
            columns[pair_name(self, output, source)] = self.curves[:, output, source]
        return pd.DataFrame(columns)

    def save(self, path: FilePath) -> None:
        """Write the model to `path`, for `load_model`: all of it as .json, or its `table` as .csv or .xlsx.

        Examples
        --------
        >>> from dmckit.framework import load_model
        >>> model = StepResponse.from_coefficients({"u->y": [1, 1.5, 2, 2]})
        >>> model.save("model.json")
        >>> load_model("model.json").gains.tolist()
        [[2.0]]
        """
        warn_if_relaxed(self.inputs, by="A model file")
        suffix = Path(path).suffix.lower()
        if suffix == ".json":
            write_model_json(path, self)
        elif suffix == ".csv":
            write_csv(path, self.table)
        elif suffix == ".xlsx":
            write_workbook(path, self.table)
        else:
            raise InputError(f"{path}: a model can't be saved as '{suffix}'. End the name in .json, .csv or .xlsx.")

    def to_control(self) -> "control.StateSpace":
        """The model as a discrete python-control system, in deviations. Its inputs include the disturbances.

        Examples
        --------
        >>> model = StepResponse.from_coefficients({"u->y": [1, 1.5, 2, 2]})
        >>> round(float(model.to_control().dcgain()), 3)
        2.0
        """
        return linear_systems.to_control(linear_systems.of_step_response(self))

    def to_scipy(self) -> "scipy.signal.StateSpace":
        """The model as a discrete `scipy.signal.StateSpace`, in deviations. Its inputs include the disturbances.

        Examples
        --------
        >>> model = StepResponse.from_coefficients({"u->y": [1, 1.5, 2, 2]})
        >>> float(model.to_scipy().dt)
        1.0
        """
        return linear_systems.to_scipy(linear_systems.of_step_response(self))

    def plot(self) -> "Figure":
        """The grid of curves: a row for each output, and a column for each input and disturbance.

        Examples
        --------
        >>> model = StepResponse.from_coefficients({"u->y": [1, 1.5, 2, 2]})
        >>> model.plot().savefig("model.png")
        """
        time = np.arange(len(self.curves)) * self.dt
        return plot_curves(time, self.curves, self.inputs + self.disturbances, self.outputs, self.time_unit)

    def __repr__(self) -> str:
        sources = ", ".join(names(self.inputs + self.disturbances))
        outputs = ", ".join(names(self.outputs))
        return f"<StepResponse {sources} → {outputs}; dt = {self.dt:g}, N = {self.model_horizon}>"

    def _repr_html_(self) -> str:
        title = f"Step-response model: dt = {self.dt:g} {self.time_unit}, N = {self.model_horizon}"
        return signals_html(title, {"output": self.outputs, "input": self.inputs, "disturbance": self.disturbances})


def pair_name(model: StepResponseData, output: int, source: int) -> str:
    """The name "INPUT->OUTPUT" of a pair, from its row and its column."""
    sources = model.inputs + model.disturbances
    return f"{sources[source].name}->{model.outputs[output].name}"


def warn(message: str) -> None:
    """A `ModelWarning` that points at the caller's caller."""
    warnings.warn(message, ModelWarning, stacklevel=3)


def _curve(pair: object, coefficients: Sequence[float]) -> list[float]:
    """The user's coefficients, checked, after a₀ = 0."""
    return [0.0, *(number(value, f"A coefficient of {pair}") for value in coefficients)]


def _is_still_moving(curve: list[float]) -> bool:
    last_change = abs(curve[-1] - curve[-2])
    return len(curve) > SHORT_LIST and bool(last_change > STILL_MOVING * np.abs(curve).max())
