"""Moving-horizon estimation."""

from typing import NamedTuple

import numpy as np

from ...framework.signals import Array
from ...framework.simulation.move import Move, Status
from ..base.readings import Readings
from ..base.state import State
from .bounds import is_inside, likeliest_inside, square_root
from .kalman import KalmanFilter, measurement_update
from .model import EstimationModel
from .noise import HARDLY_KNOWN, Noise
from .window import Window
from .window_model import Slopes, WindowModel

CONVERGED = 1e-3  # of each estimate's standard deviation: a further step would be lost in the noise
GOOD_ENOUGH = 0.1  # the same, once the iterations are used up: they are slow where the readings say little
EXACT = 1e-6  # of its spread: stands in for a standard deviation of zero
RECOVERY = 1.2  # by which a shortened step grows again; less than halving took, so that swings die out
MOST_ITERATIONS = 40  # a smooth problem takes two or three, and the rest is for halving steps at a corner


class Fit(NamedTuple):
    estimates: Array  # (sample, entry)
    covariance: Array  # of the newest
    cost: float


class MovingHorizon(KalmanFilter):
    """The estimates z₀ … zₙ of the last samples, all at once:

        minimise    ‖z₀ − z̄‖²(P⁻¹) + Σ ‖zₖ₊₁ − f(zₖ)‖²(Q⁻¹) + Σ ‖yₖ − h(zₖ)‖²(R⁻¹)
        subject to  low ≤ zₖ ≤ high

    The first term is the arrival cost, which stands for all older readings. When a sample leaves the window, a Kalman
    step at its last estimate takes it into z̄ and P (Kühl and others, 2011). So on a linear plant with no active bound
    this is the Kalman filter.

    The filter's own step is the first guess of the newest estimate, and stands if the solve fails.
    """

    def __init__(self, model: EstimationModel, noise: Noise, horizon: int) -> None:
        super().__init__(model, noise)
        self._horizon = horizon
        self._whole_window = WindowModel(model, horizon)
        self._one_sample = WindowModel(model, 1)
        self._is_linear = model.sampled.dynamics.is_linear
        self._forget_window()

    def _forget_window(self) -> None:
        """The estimate and its covariance hold all that the readings have said."""
        no_readings = np.full(len(self.noise.sensors), np.nan)
        self._window = Window.of_one(self.values, self._covariance, no_readings, self._model.known_values()[1])

    def change_of_model(self, shift: Array | float) -> None:
        """The old readings were of the old plant, and fitting the new model to them would cause a bump."""
        super().change_of_model(shift)
        self._forget_window()

    def _correct(self, readings: Readings, move: Move, is_fresh: bool) -> tuple[Array, Array]:
        prior = self.values
        covariance = self._covariance
        innovations, variances = super()._correct(readings, move, is_fresh)
        measured = np.where(np.isnan(innovations), np.nan, readings.outputs)
        during, at_reading = self._model.known_values()
        if is_fresh:
            self._window = Window.of_one(prior, covariance, measured, at_reading)
        else:
            while len(self._window.estimates) > self._horizon:
                self._drop_oldest()
            self._window.append(self.values, measured, during, at_reading)

        try:
            with np.errstate(all="ignore"):
                fit = self._fit()
        except np.linalg.LinAlgError:  # readings that are absurd enough overflow
            fit = None
        if fit is None:
            move.flag(Status.POOR_ESTIMATE, "the moving horizon found no fit, and a Kalman step stands in")
            self._forget_window()
        else:
            self._window.estimates = fit.estimates
            self.values = fit.estimates[-1].copy()
            self._covariance = fit.covariance
        return innovations, variances

    def _fit(self) -> Fit | None:
        root = square_root(self._window.covariance)
        fit = self._solve(self._window.estimates, root)
        second_guess = None if fit is None else self._away_from_bounds(fit)
        second = None if second_guess is None else self._solve(second_guess, root)
        return second if fit and second and second.cost < fit.cost else fit

    def _away_from_bounds(self, fit: Fit) -> Array | None:
        """A second guess, if an estimate is on a bound and yet hardly known.

        A bound is often a false minimum: with no reactant, nothing happens, and no slope tells that it should.
        """
        if self._is_linear or not self._ranges:
            return None
        low, high = self._inner_bounds
        deviations = np.sqrt(np.abs(fit.covariance.diagonal()))
        near = CONVERGED * deviations
        inward = (fit.estimates[-1] <= low + near).astype(float) - (fit.estimates[-1] >= high - near)
        inward[deviations <= HARDLY_KNOWN * self.noise.spreads] = 0
        if not inward.any():
            return None
        shift = fit.covariance @ (inward / np.where(inward, deviations, 1))  # what is correlated goes along
        return np.asarray(np.clip(fit.estimates + shift / 2, low, high))

    def _drop_oldest(self) -> None:
        window = self._window
        oldest = window.estimates[0]
        slopes = self._one_sample.linearised(window.estimates[:2], window.during[:1], window.at_readings[:2])
        if slopes is None:
            window.drop_oldest(window.estimates[1], self._lost)
            return
        innovations = window.readings[0] - slopes.outputs[0] - slopes.by_estimate[0] @ (window.prior - oldest)
        seen = slopes.by_estimate[0] * ~np.isnan(innovations)[:, None]
        gain, covariance, _ = measurement_update(window.covariance, seen, self._sensor_covariance)
        corrected = window.prior + gain @ np.nan_to_num(innovations)
        prior = slopes.next_estimates[0] + slopes.transitions[0] @ (corrected - oldest)
        window.drop_oldest(prior, self._carried_on(covariance, slopes.transitions[0]))

    def _solve(self, guess: Array, root: Array) -> Fit | None:
        """By Gauss-Newton. Steps are halved while they swing, or lead to where the equations fail."""
        window = self._window
        step = np.zeros_like(guess)
        share = 1.0
        last_size = np.inf
        for iteration in range(1, MOST_ITERATIONS + 1):
            slopes = self._whole_window.linearised(guess + share * step, window.during, window.at_readings)
            if slopes is None:
                if not step.any():
                    return None
                share /= 2
                continue
            guess = guess + share * step
            fit = self._best_fit(guess, slopes, root)
            deviations = np.sqrt(np.abs(fit.covariance.diagonal())) + EXACT * self.noise.spreads
            turns_back = np.vdot((fit.estimates - guess) / deviations, step / deviations) < 0
            step = fit.estimates - guess
            size = np.abs(step / deviations).max()
            if not np.isfinite(size):
                return None
            swings = turns_back and size > last_size / 2
            share = share / 2 if swings else min(RECOVERY * share, 1.0)
            last_size = size
            if self._is_linear or share * size < (CONVERGED if iteration < MOST_ITERATIONS else GOOD_ENOUGH):
                return fit._replace(estimates=np.clip(guess + share * step, *self._inner_bounds))
        return None

    def _best_fit(self, guess: Array, slopes: Slopes, root: Array) -> Fit:
        """The solution of the problem as linearised at the guess. `root` is that of the prior's covariance.

        The unknowns ξ are the error of z̄ and the drifts, each over its standard deviation. Then z = m + S·ξ, the
        misses over their noise are r − J·ξ, and the cost is ‖ξ‖² + ‖r − J·ξ‖².
        """
        window = self._window
        samples, count = guess.shape
        means = np.empty_like(guess)
        effects = np.zeros((samples, count, samples * count))
        means[0] = window.prior
        effects[0, :, :count] = root
        drift_root = np.diag(self.noise.drifts)
        for k, transition in enumerate(slopes.transitions, start=1):
            means[k] = slopes.next_estimates[k - 1] + transition.dot(means[k - 1] - guess[k - 1])
            effects[k] = transition.dot(effects[k - 1])
            effects[k, :, k * count : (k + 1) * count] = drift_root

        expected = slopes.outputs + (slopes.by_estimate @ (means - guess)[:, :, None])[:, :, 0]
        good = ~np.isnan(window.readings)
        misses = ((window.readings - expected) / self.noise.sensors)[good]
        seen = (slopes.by_estimate @ effects / self.noise.sensors[:, None])[good]

        # There are fewer readings than unknowns, so ξ = Jᵀ·(I + J·Jᵀ)⁻¹·r is the quicker form.
        newest = effects[-1]
        shared = seen.dot(newest.T)
        solved = np.linalg.solve(np.eye(len(seen)) + seen.dot(seen.T), np.column_stack([misses, shared]))
        best = means + effects.dot(solved[:, 0].dot(seen))
        covariance = newest.dot(newest.T) - shared.T.dot(solved[:, 1:])
        cost = float(misses.dot(solved[:, 0]))
        if self._ranges and not is_inside(best, self._inner_bounds):
            if not is_inside(best, self._bounds):
                roots = _root_after_readings(effects.reshape(samples * count, -1), seen)
                best, cost_of_bounds = likeliest_inside(best.ravel(), roots, np.tile(self._bounds, samples))
                cost += cost_of_bounds
            best = np.clip(best.reshape(samples, count), *self._inner_bounds)
        return Fit(best, (covariance + covariance.T) / 2, cost)

    def state(self) -> State:
        return {"tracker": super().state()["tracker"] | {"window": self._window.state()}}

    def restore(self, state: State) -> None:
        """The state may be that of another estimator, or of other dead times. Then the window starts here."""
        super().restore(state)
        self._forget_window()
        stored = state["tracker"].get("window")
        if stored and len(stored["at_readings"][0]) == self._window.at_readings.shape[1]:
            self._window.restore(stored)


def _root_after_readings(effects: Array, seen: Array) -> Array:
    """S·(I + Jᵀ·J)^(−1/2), a square root of the covariance of all the estimates."""
    _, singular_values, directions = np.linalg.svd(seen, full_matrices=False)
    learnt = 1 - 1 / np.sqrt(1 + singular_values**2)
    return np.asarray(effects - (effects @ directions.T * learnt) @ directions)
