"""Step-response models."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import MAX_COEFFICIENTS, InputError, ModelWarning, check_names, check_size, count, name_list, number
from ..display import signals_html
from ..exchange import linear_systems
from ..files import FilePath
from ..plots import plot_curves
from ..signals import Array, Signal, as_signals, check_distinct, names, numbers_by_pair, split_pair

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

ByPair = float | Mapping[Any, float]
ADJUSTMENTS = ("gain", "lag", "delay", "extra_delay")  # the keywords of `adjusted`


class StepResponse:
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
    gains, slopes : array (outputs, inputs + disturbances), optional
        Past N a response is gain + slope·time. By default it stays at its last coefficient.
        An output with a slope is integrating.
    delays : array (outputs, inputs + disturbances), optional
        Dead times, where they are known more exactly than the curves show.
    time_unit : str
    """

    def __init__(
        self,
        curves: Any,
        dt: float,
        *,
        inputs: Sequence[Signal | str],
        outputs: Sequence[Signal | str],
        disturbances: Sequence[Signal | str] = (),
        gains: Any = None,
        slopes: Any = None,
        delays: Any = None,
        time_unit: str = "",
    ) -> None:
        self.dt, self.time_unit = number(dt, "dt", positive=True), time_unit
        self.inputs, self.outputs = as_signals(inputs, "inputs"), as_signals(outputs, "outputs")
        self.disturbances = as_signals(disturbances, "disturbances")
        check_distinct(names(self.inputs + self.disturbances + self.outputs))
        if not self.inputs or not self.outputs:
            raise InputError("A model needs at least one input and one output.")
        shape = (len(self.outputs), len(self.inputs) + len(self.disturbances))
        length = count(max(np.shape(curves)[:1] or [0]) - 1, "The number of coefficients", MAX_COEFFICIENTS)
        self.curves = self._checked(curves, (length + 1, *shape), "curves")
        self.slopes = self._checked(np.zeros(shape) if slopes is None else slopes, shape, "slopes")
        last = self.curves[-1] - self.slopes * length * self.dt
        self.gains = self._checked(last if gains is None else gains, shape, "gains")
        silent = np.maximum((self.curves != 0).argmax(axis=0) - 1, 0)
        self.delays = self._checked(silent * self.dt if delays is None else delays, shape, "delays")

    def _checked(self, values: Any, shape: tuple[int, ...], what: str) -> Array:
        array = np.array(values, dtype=float)
        if array.shape != shape:
            raise InputError(f"{what} must have the shape {shape}, not {array.shape}.")
        if not np.isfinite(array).all():
            output, source = np.argwhere(~np.isfinite(array))[0][-2:]
            raise InputError(f"The {what} of {self._pair(output, source)} hold NaN or infinity. Fill in the value.")
        array.flags.writeable = False
        return array

    def _pair(self, output: int, source: int) -> str:
        return f"{(self.inputs + self.disturbances)[source].name}->{self.outputs[output].name}"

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
        """A model from lists of coefficients a₁, a₂, …, by "INPUT->OUTPUT". Pairs left out are zero.

        Each list keeps its last value, or its last slope for the outputs named in `integrating`. `disturbances`
        names the inputs that aren't manipulated, and `signals` adds units, nominal values and scales.
        """
        pairs = {split_pair(key): [0.0, *(number(v, f"A coefficient of {key}") for v in values)]
                 for key, values in coefficients.items()}  # fmt: skip
        outputs = list(dict.fromkeys(output for _, output in pairs))
        inputs, loads, described = sort_signals([source for source, _ in pairs], outputs, disturbances, signals)
        integrating = name_list(integrating, outputs, "output", "integrating")
        sources, length = names(inputs + loads), max(map(len, pairs.values()), default=0)
        curves, slopes = np.zeros((length, len(outputs), len(sources))), np.zeros((len(outputs), len(sources)))
        for (source, output), values in pairs.items():
            if len(values) < 2:
                raise InputError(f"{source}->{output} has no coefficients. Give some, or leave the pair out.")
            at = outputs.index(output), sources.index(source)
            rise = values[-1] - values[-2] if output in integrating else 0.0
            curves[:, *at] = np.append(values, values[-1] + rise * np.arange(1, length - len(values) + 1))
            slopes[at] = rise / number(dt, "dt", positive=True)
            if len(values) > 5 and not rise and abs(values[-1] - values[-2]) > 0.03 * np.abs(values).max():
                warn(f"{source}->{output} is still moving at its last coefficient. Add more, or call it integrating.")
        return cls(curves, dt, inputs=inputs, outputs=described, disturbances=loads, slopes=slopes, time_unit=time_unit)

    @property
    def model_horizon(self) -> int:
        """N, the number of coefficients after a₀."""
        return len(self.curves) - 1

    @property
    def integrating(self) -> list[str]:
        """Names of the outputs that keep a slope."""
        return [output.name for output, slopes in zip(self.outputs, self.slopes, strict=True) if slopes.any()]

    def extended(self, n: int) -> Array:
        """The curves for samples 0 … n, continued past N if need be."""
        check_size(n * self.gains.size, "The step responses", "Raise dt or shorten the horizon.")
        time = np.arange(len(self.curves), n + 1)[:, None, None] * self.dt
        return np.concatenate([self.curves[: n + 1], self.gains + self.slopes * time])

    def at_times(self, times: Array) -> Array:
        """The curves at any times, as (time, output, source): straight lines between the samples."""
        samples = np.broadcast_to(
            times.reshape(-1, 1, 1) if times.ndim == 1 else times, (len(times), *self.gains.shape)
        )
        samples = np.round(samples / self.dt, 9)
        curves = self.extended(self.model_horizon + 2)
        below = np.clip(np.floor(samples), 0, len(curves) - 2).astype(int)
        low, high = np.take_along_axis(curves, below, 0), np.take_along_axis(curves, below + 1, 0)
        start = np.clip(np.round(self.delays / self.dt, 9) - below, 0, 0.999) * (low == 0)  # dead time ends here
        return np.where(samples < 0, 0.0, low + (high - low) * np.maximum(samples - below - start, 0) / (1 - start))

    def _with(self, curves: Array, **changes: Any) -> "StepResponse":
        kept = ("dt", "inputs", "outputs", "disturbances", "gains", "slopes", "delays", "time_unit")
        return StepResponse(curves, **({name: getattr(self, name) for name in kept} | changes))

    def resampled(self, dt: float) -> "StepResponse":
        """The same model at another sample time, by linear interpolation."""
        if abs(number(dt, "dt", positive=True) / self.dt - 1) < 1e-9:
            return self
        n = count(np.ceil(self.model_horizon * self.dt / dt), f"At dt = {dt:g}, model_horizon", MAX_COEFFICIENTS)
        check_size(n * self.gains.size, "The step responses", "Raise dt.")
        return self._with(self.at_times(np.arange(n + 1) * dt), dt=dt)

    def truncated(self, model_horizon: ByPair) -> "StepResponse":
        """The model with N coefficients: one N, or a mapping by signal or "INPUT->OUTPUT". Warns if a curve is cut."""
        sources = self.inputs + self.disturbances
        lengths = numbers_by_pair(model_horizon, sources, self.outputs, "model_horizon", self.model_horizon)
        n = max(count(length, "model_horizon", MAX_COEFFICIENTS) for length in np.unique(lengths))
        curves = self.extended(max(n, self.model_horizon))
        samples = np.arange(len(curves))[:, None, None]
        line = self.gains + self.slopes * samples * self.dt
        gap = np.abs(curves - line)
        lost = np.where(samples > lengths, gap, 0).max(axis=0) / (np.abs(curves).max(axis=0) + 1e-300)
        if lost.max() > 0.02:
            at = np.unravel_index(lost.argmax(), lost.shape)
            enough = np.flatnonzero(gap[:, *at] > 0.01 * np.abs(curves[:, *at]).max())[-1]
            warn(
                f"model_horizon = {lengths[at]:.0f} truncates {self._pair(*map(int, at))} {lost.max():.0%} short of "
                f"its final value, which gives a bump {lengths[at]:.0f} samples after each move. Use {enough} or more."
            )
        return self._with(np.where(samples > lengths, line, curves)[: n + 1])

    def adjusted(
        self, *, gain: ByPair = 1.0, lag: ByPair = 1.0, delay: ByPair = 1.0, extra_delay: ByPair = 0.0
    ) -> "StepResponse":
        """The model with its gains, time constants and dead times multiplied, and `extra_delay` added.

        Each is one number, or a mapping by signal or "INPUT->OUTPUT".
        """
        gains, lags, delays = adjustments(self, self.delays, gain, lag, delay, extra_delay)
        end = (delays + (self.model_horizon * self.dt - self.delays) * lags).max()
        n = count(max(np.ceil(end / self.dt - 1e-9), 1), "model_horizon", MAX_COEFFICIENTS)
        since = np.arange(n + 1)[:, None, None] * self.dt - delays
        factor = gains * np.where(self.slopes != 0, lags, 1)  # stretching a ramp must not flatten it
        curves = np.where(since < -1e-9 * self.dt, 0, factor * self.at_times(since / lags + self.delays))
        ends = factor * (self.gains + self.slopes * (self.delays - delays / lags))
        return self._with(curves, gains=ends, slopes=gains * self.slopes, delays=delays)

    def __getitem__(self, pair: Any) -> Array:
        """The curve a₀ … a_N of "INPUT->OUTPUT"."""
        source, output = split_pair(pair)
        sources = names(self.inputs + self.disturbances)
        check_names([source], sources, "input")
        check_names([output], names(self.outputs), "output")
        return self.curves[:, names(self.outputs).index(output), sources.index(source)]

    @property
    def table(self) -> "pd.DataFrame":
        """The coefficients, with `time` from 0 and a column "INPUT->OUTPUT" for each pair."""
        import pandas as pd

        outputs, sources = self.gains.shape
        columns = {self._pair(i, j): self.curves[:, i, j] for j in range(sources) for i in range(outputs)}
        return pd.DataFrame({"time": np.arange(len(self.curves)) * self.dt} | columns)

    def save(self, path: FilePath) -> None:
        """Write the model for `load_model`: all of it as .json, or its `table` as .csv or .xlsx."""
        from ..data.model_files import save_model

        save_model(self, path)

    def to_control(self) -> Any:
        """The model as a discrete python-control system, in deviations. Its inputs include the disturbances."""
        return linear_systems.to_control(self, *linear_systems.of_model(self))

    def to_scipy(self) -> Any:
        """The same as a `scipy.signal.StateSpace`."""
        return linear_systems.to_scipy(*linear_systems.of_model(self))

    def plot(self) -> "Figure":
        """The grid of curves: a row for each output, and a column for each input and disturbance."""
        time = np.arange(len(self.curves)) * self.dt
        return plot_curves(time, self.curves, self.inputs + self.disturbances, self.outputs, self.time_unit)

    def __repr__(self) -> str:
        sources, outputs = ", ".join(names(self.inputs + self.disturbances)), ", ".join(names(self.outputs))
        return f"<StepResponse {sources} → {outputs}; dt = {self.dt:g}, N = {self.model_horizon}>"

    def _repr_html_(self) -> str:
        title = f"Step-response model: dt = {self.dt:g} {self.time_unit}, N = {self.model_horizon}"
        return signals_html(title, {"output": self.outputs, "input": self.inputs, "disturbance": self.disturbances})


def warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=3)


def adjustments(
    model: Any, delays: Array, gain: ByPair, lag: ByPair, delay: ByPair, extra_delay: ByPair
) -> tuple[Array, Array, Array]:
    """Gain factors, lag factors and the new dead times, for each (output, source) of a plant or model."""
    pairs = model.inputs + model.disturbances, model.outputs
    delays = delays * numbers_by_pair(delay, *pairs, "delay", 1.0, least=0)
    delays = delays + numbers_by_pair(extra_delay, *pairs, "extra_delay", 0.0)
    if delays.min() < -1e-9:
        raise InputError(f"extra_delay takes a dead time {-delays.min():g} below zero. Name the pairs that it is for.")
    gains, lags = numbers_by_pair(gain, *pairs, "gain", 1.0), numbers_by_pair(lag, *pairs, "lag", 1.0, positive=True)
    return gains, lags, np.maximum(delays, 0)


def sort_signals(
    sources: Sequence[str], outputs: Sequence[str], disturbances: Sequence[str], signals: Sequence[Signal]
) -> tuple[tuple[Signal, ...], ...]:
    """Inputs, disturbances and outputs from the names that some pairs use, and what `signals` says of them."""
    sources, outputs = list(dict.fromkeys(sources)), list(dict.fromkeys(outputs))
    loads = name_list(disturbances, sources, "input", "disturbances")
    described = {signal.name: signal for signal in as_signals(signals, "signals")}
    check_names(described, sources + outputs, "signal", "signals")
    groups = {"inputs": [s for s in sources if s not in loads], "disturbances": loads, "outputs": outputs}
    return tuple(as_signals([described.get(name, name) for name in group], kind) for kind, group in groups.items())
