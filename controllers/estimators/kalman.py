"""The extended Kalman filter."""

import math

import numpy as np

from ...framework.signals import Array
from ...framework.simulation.move import Move
from ..base.readings import Readings
from ..base.state import State, stored_array, stored_counts
from ..prediction.state_bounds import inner_bounds
from ..solvers import lapack
from .bounds import is_inside, likeliest_inside, square_root
from .estimator import Estimate
from .model import EstimationModel
from .model_based import ModelBasedEstimator
from .noise import NOISE, Noise
from .spikes import Spikes
from .watch import Watch

SETTLING = 30  # Riccati steps, which bring the covariance to about where it stays
MOST_SETTLING = 2000  # and to where its gain no longer changes, unless a drift is next to nothing
SETTLED = 1e-10  # the share by which the gain then changes in a step
RUNAWAY = 1e8  # times the variance of what isn't known at all; beyond this, rounding spoils the covariance
AT_REST = 1e-9  # a mode that decays by less than this in a sample is an integrator, and rests anywhere
HIDDEN_ERROR = 5  # if the first readings miss by one size, the states may be off by this many: their errors can cancel


class KalmanFilter(ModelBasedEstimator):
    """With A and C the Jacobians of the model at the estimate:

        predict    z ← f(z)                    P ← A·P·Aᵀ + Q
        correct    z ← z + K·(y − h(z))        P ← P − K·C·P,    where K = P·Cᵀ·(C·P·Cᵀ + R)⁻¹

    Q holds the drifts, and R the noise of the sensors. An estimate outside its range goes to the likeliest inside.
    """

    def __init__(self, model: EstimationModel, noise: Noise) -> None:
        super().__init__(model)
        self.noise = noise
        self._sensor_covariance = np.diag(noise.sensors**2)
        self._drift_covariance = np.diag(noise.drifts**2)
        self._watch = Watch(model, noise, self.quantities)
        self._spikes = Spikes(model.sampled.plant.outputs, noise.sensors)

        self._bounds = self.quantities.bounds
        self._inner_bounds = self._bounds.copy()
        if not model.sampled.is_exact:  # exact steps can't break down on a bound
            self._inner_bounds[:, : model.past.start] = inner_bounds(model.sampled.dynamics)
        bounded = np.flatnonzero(np.isfinite(self._inner_bounds).any(axis=0)).tolist()
        self._ranges = [(i, *self._inner_bounds[:, i].tolist()) for i in bounded]

        # Start from the usual covariance, so that the first samples are treated like all others.
        self._usual = self._drift_covariance
        for _ in range(SETTLING + len(noise.drifts[model.past])):
            _, self._usual = self._nominal_step(self._usual)
        self._covariance = self._first_covariance(state_error=0)
        self._lost = self._first_covariance(state_error=1)
        self._per_runaway_variance = 1 / (RUNAWAY * np.maximum(self._lost.diagonal(), noise.spreads**2))

    def _nominal_step(self, covariance: Array) -> tuple[Array, Array]:
        """The gain at the operating point, and the covariance one sample on."""
        transition, slopes = self._model.nominal_matrices
        gain, covariance, _ = measurement_update(covariance, slopes, self._sensor_covariance)
        return gain, transition @ covariance @ transition.T + self._drift_covariance

    def steady_gain(self) -> Array:
        """The gain K that the filter settles to at the operating point."""
        gain, covariance = self._nominal_step(self._usual)
        for _ in range(MOST_SETTLING):
            last = gain
            gain, covariance = self._nominal_step(covariance)
            if np.allclose(gain, last, rtol=SETTLED, atol=0):
                break
        return gain

    def _first_covariance(self, state_error: float) -> Array:
        """The states are off by `state_error` times their spreads, besides the usual. What the user gave holds."""
        noise = self.noise
        errors = state_error * noise.spreads
        errors[self._model.past.stop :] = 0
        is_given = ~np.isnan(noise.first)
        usual = self._usual * np.outer(~is_given, ~is_given)
        return np.asarray(usual + np.diag(np.where(is_given, noise.first, errors) ** 2))

    def reset(self) -> None:
        super().reset()
        self._covariance = self._first_covariance(state_error=0)
        self._watch.reset()
        self._spikes.counts = [0] * len(self._spikes.counts)

    def standard_deviations(self) -> dict[str, float]:
        return self.quantities.standard_deviations(self._covariance)

    @property
    def covariance(self) -> Array:
        return self._covariance

    def update(self, readings: Readings, move: Move) -> Estimate:
        last = self.values
        restarted = readings.samples > 1 and not self._predict()
        if restarted:
            self._restart(readings, move, last)
            self._covariance = self._first_covariance(state_error=0)
            self._watch.reset()
        elif readings.samples == 1:
            self._start(readings)
        predicted = self.values
        is_fresh = restarted or readings.samples == 1
        if is_fresh:
            self._watch.begin(predicted)

        innovations, variances = self._correct(readings, move, is_fresh)
        self._watch.innovations(innovations, variances, self.values, readings, move)
        if not self._is_off_bounds(self.values):
            pinned = (self.values <= self._inner_bounds[0]) | (self.values >= self._inner_bounds[1])
            self._watch.on_bounds(pinned, self._covariance, move)
        self._watch.estimate(self.values, self.values - predicted, readings, move)
        outputs, _ = self._model.measure(self.values)
        return Estimate(outputs, innovations, states=self.values, restarted=restarted)

    def _start(self, readings: Readings) -> None:
        """The first estimate explains the readings, so that the start is bumpless, unless the user knows better."""
        model = self._model
        if not np.isnan(self.noise.first[: model.past.start]).all():
            self._covariance = self._first_covariance(state_error=0 if readings.at_rest else 1)
        elif model.steady and readings.at_rest:
            held = np.flatnonzero(~np.isnan(self.noise.first))  # the readings move these only as far as is likely
            self.values = model.steady_state(readings.outputs, held)
            self._covariance = self._covariance_at_rest(held)
        else:
            expected, _ = model.measure(self.values)
            miss = np.nan_to_num(np.abs(readings.outputs - expected) / model.output_sizes).max()
            least_error = NOISE if readings.at_rest else 1  # a batch starts where it is said to
            self.values = model.fitted(self.values, readings.outputs)
            self._covariance = self._first_covariance(max(HIDDEN_ERROR * miss, least_error))

    def _covariance_at_rest(self, held: Array) -> Array:
        """If one of the `held` biases is wrong, the states rest elsewhere, by δx = (I − A)⁻¹·∂f/∂b·δb."""
        covariance = self._first_covariance(state_error=0)
        if not len(held):
            return covariance
        transition, _ = self._model.nominal_matrices
        states = slice(self._model.past.stop)
        size = self._model.sizes[states, None]
        settling = np.eye(states.stop) - transition[states, states] * size.T / size
        follow = np.eye(len(covariance))
        follow[states, held] = size * np.linalg.lstsq(settling, transition[states, held] / size, rcond=AT_REST)[0]
        return np.asarray(follow @ covariance @ follow.T)

    def _predict(self) -> bool:
        """Says whether the equations could be integrated."""
        self.values, transition = self._model.predict(self.values)
        if math.isnan(self.values[0]):
            return False
        self._covariance = self._carried_on(self._covariance, transition)
        return True

    def _carried_on(self, covariance: Array, transition: Array) -> Array:
        later: Array = transition.dot(covariance).dot(transition.T) + self._drift_covariance
        if later.diagonal().dot(self._per_runaway_variance) > 1:
            return self._lost  # only the next measurement counts
        return later

    def _correct(self, readings: Readings, move: Move, is_fresh: bool) -> tuple[Array, Array]:
        """Take in the readings. Returns the innovations, and the variances that were expected of them."""
        outputs, slopes = self._model.measure(self.values)
        innovations: Array = readings.outputs - outputs
        left_out = self._spikes_in(innovations, readings, move)
        seen = innovations
        if left_out or not readings.regular:
            innovations[left_out] = np.nan
            slopes[np.isnan(innovations)] = 0
            seen = np.nan_to_num(innovations)
        gain, self._covariance, variances = self._measurement_update(slopes)
        self.values = self._inside(self.values + gain.dot(seen))
        self._last_correction = (gain, seen)
        return innovations, variances

    def take_back(self, output: int) -> None:
        gain, seen = self._last_correction
        self.values = self._inside(self.values - gain[:, output] * seen[output])

    def _spikes_in(self, innovations: Array, readings: Readings, move: Move) -> list[int]:
        return self._spikes.left_out(innovations, readings, move)

    def _measurement_update(self, slopes: Array) -> tuple[Array, Array, Array]:
        return measurement_update(self._covariance, slopes, self._sensor_covariance)

    def _is_off_bounds(self, z: Array) -> bool:
        """As at nearly every step. For the usual few bounds, plain numbers are quicker than arrays."""
        values = z.tolist()
        for i, low, high in self._ranges:  # noqa: SIM110 - and a loop is quicker than `all`
            if not low < values[i] < high:
                return False
        return True

    def _inside(self, z: Array) -> Array:
        if self._is_off_bounds(z):
            return z
        if not is_inside(z, self._bounds):
            z, _ = likeliest_inside(z, square_root(self._covariance), self._bounds)
        return np.asarray(np.clip(z, *self._inner_bounds))

    def state(self) -> State:
        watch = self._watch.state() | {"spikes": list(self._spikes.counts)}
        return {"tracker": {"values": self.values.tolist(), "covariance": self._covariance.tolist(), "watch": watch}}

    def restore(self, state: State) -> None:
        stored = state["tracker"]
        self.reset()
        self.values = stored_array(stored, "values", self.values.shape)
        self._watch.begin(self.values)
        if "own" in stored:  # an update has changed from the user's estimator to this one
            return
        self._covariance = stored_array(stored, "covariance", self._usual.shape)
        if "watch" not in stored:  # it is the first release's
            self._covariance *= NOISE**2
        elif stored["watch"]:
            self._watch.restore(stored["watch"])
            self._spikes.counts = stored_counts(
                {"spikes": self._spikes.counts} | stored["watch"], "spikes", len(self._spikes.counts)
            )


def measurement_update(covariance: Array, slopes: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The gain K, the covariance after the readings, and the variances of the innovations."""
    shared = slopes.dot(covariance)
    of_innovations = shared.dot(slopes.T) + noise
    solution = lapack.solve(of_innovations, shared)
    if solution is None:
        raise np.linalg.LinAlgError("The covariance of the innovations is singular.")
    gain = solution.T
    after = covariance - gain.dot(shared)
    after += after.T.copy()  # the mean of the two, since rounding would let it grow lopsided
    after *= 0.5
    return gain, after, of_innovations.diagonal()
