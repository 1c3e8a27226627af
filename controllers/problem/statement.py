"""The control problem, written once as CasADi expressions of a predicted trajectory."""

from typing import Any

import casadi as ca
import numpy as np

from ...framework.signals import Array, Expr
from ...framework.symbolic import Bound, function, pick, sparse
from .limits import Limit
from .tuning import Tuning


class Problem:
    """Minimise a norm of the residuals, with the bounded quantities between their bounds.

    The trajectory has a row for each sample from now on. Its columns are the outputs before that sample's move,
    the jumps of the `jumping` outputs at that move, and `extras` more for the user's own expressions.
    The bounded quantities are the moves, the inputs that have limits, and the rows of each limit.
    """

    def __init__(self, tuning: Tuning, limits: list[Limit], extras: int = 0, clipped: bool = False) -> None:
        """With `clipped`, the limits on inputs and moves are left to the actuators."""
        self.tuning, self.limits = tuning, limits
        self.used = tuning.output_weights.max(axis=0) > 0  # the outputs that are controlled or limited
        self.used[[limit.index for limit in limits if limit.kind != "constraint"]] = True
        tuning.check_dead_times(self.used)
        self.jumping = np.unique([limit.index for limit in limits if limit.kind == "after"]).astype(int)
        self.columns = len(tuning.outputs) + len(self.jumping) + extras
        self.units = tuning.units[tuning.owners]
        self.limited = np.flatnonzero(np.isfinite(tuning.input_limits).any(axis=0) & (not clipped))
        self._lay_out_bounds(clipped)

        samples, nu, ny = tuning.horizon + 1, len(tuning.inputs), len(tuning.outputs)
        shapes = {"trajectory": (self.columns, samples), "moves": (len(self.units), 1), "reference": (ny, samples)}
        symbols = [
            ca.MX.sym(name, *shape) for name, shape in (shapes | {"inputs": (nu, 1), "targets": (nu, 1)}).items()
        ]
        residuals, bounded, found = self._state(*symbols)
        self.statement = function("statement", symbols, [residuals, bounded])

        # Each step evaluates it at a guess of the plan, and the solver finds the change from that guess.
        room = self.bounds[0] - bounded, self.bounds[1] - bounded
        near = np.flatnonzero(self._near)
        excess = ca.mmax(ca.vertcat(0, pick(room[0], near), -pick(room[1], near)))
        self.evaluate = Bound(function("evaluate", symbols, [residuals, bounded, *room, excess, found]))
        trajectory, self.moves, reference, self.inputs, self.targets = self.evaluate.inputs
        self.trajectory, self.reference = trajectory.reshape(samples, -1), reference.reshape(samples, ny)
        self.residuals, self.bounded, self.lower, self.upper, self.excess, self.found = self.evaluate.outputs
        self.targets[:] = np.nan_to_num(tuning.input_targets)

        both = ca.vertcat(residuals, bounded[len(self.units) :, 0])
        slopes = ca.Function("slopes", symbols, [ca.jacobian(both, symbol) for symbol in symbols[:2]])
        by_trajectory, by_moves = slopes(*[0] * len(symbols))
        self._by_trajectory, self._by_moves = by_trajectory.sparse().tocsr(), by_moves.sparse().toarray()

    def _state(self, trajectory: Expr, moves: Expr, reference: Expr, inputs: Expr, targets: Expr) -> list[Expr]:
        """Residuals, bounded quantities, and each limit's quantity at the sample before its first."""
        tuning, ny, owners = self.tuning, len(self.tuning.outputs), self.tuning.owners
        outputs = trajectory[:ny, :]
        later, earlier = np.nonzero((owners[:, None] == owners) & (tuning.times[:, None] >= tuning.times))
        planned = pick(inputs, owners) + sparse(later, earlier, self.units[earlier], shape=(len(owners),) * 2) @ moves

        def weighted(values: Expr, weights: Array) -> Expr:
            used = np.flatnonzero(weights)
            return pick(values, used) * (weights.ravel()[used] ** (1 / tuning.power) / tuning.cost_unit)

        residuals = ca.vertcat(
            weighted(outputs - reference, tuning.output_weights),
            weighted(moves, tuning.move_weights * self.units**tuning.power),
            weighted(planned - pick(targets, owners), tuning.input_weights),
        )

        # Each kind of quantity is a matrix (signal, sample), from which the limits pick their rows.
        jumping = self.jumping.tolist()
        quantities = {
            "level": lambda: outputs,
            "zone": lambda: outputs,
            "error": lambda: outputs - reference,
            "rate": lambda: outputs - ca.horzcat(outputs[:, 0], outputs[:, :-1]),
            "after": lambda: ca.horzcat(
                outputs[jumping, 0], (outputs[jumping, :] + trajectory[ny : ny + len(jumping), :])[:, :-1]
            ),
            "constraint": lambda: trajectory[ny + len(jumping) :, :],
        }
        used = {kind: quantities[kind]() for kind in dict.fromkeys(limit.kind for limit in self.limits)}
        starts = dict(zip(used, np.cumsum([0, *(matrix.numel() for matrix in used.values())]), strict=False))
        pool, rows, before = ca.vertcat(ca.MX(0, 1), *map(ca.vec, used.values())), [], []
        for limit in self.limits:
            start = starts[limit.kind] + (jumping.index(limit.index) if limit.kind == "after" else limit.index)
            rows += (start + limit.samples * used[limit.kind].shape[0]).tolist()
            before.append(start + max(limit.samples[0] - 1, 0) * used[limit.kind].shape[0])
        bounded = ca.vertcat(moves * self.units, pick(planned, self.limited), pick(pool, rows)) / self.row_units
        return [residuals, bounded, pick(pool, before)]

    def _lay_out_bounds(self, clipped: bool) -> None:
        tuning, limits = self.tuning, self.limits
        fixed, lengths = len(self.units) + len(self.limited), [len(limit.samples) for limit in limits]
        ends = fixed + np.cumsum(lengths, dtype=int)
        self.spans = [slice(end - n, end) for n, end in zip(lengths, ends, strict=True)]

        def each(for_inputs: Any, values: list[Any]) -> Array:
            return np.append(np.broadcast_to(for_inputs, fixed), np.repeat(values, lengths))

        self.row_units = each(np.append(self.units, self.units[self.limited]), [limit.unit for limit in limits])
        moves = np.where(clipped, [[-np.inf], [np.inf]], tuning.move_limits)
        bounds = [moves, tuning.input_limits[:, self.limited], *(limit.bounds for limit in limits)]
        self.bounds = np.hstack(bounds) / self.row_units
        weights = np.concatenate([np.full(fixed, np.inf), *(limit.weights for limit in limits)])
        self.weights = weights * (self.row_units / tuning.cost_unit) ** tuning.power
        self.ranks = np.where(np.isinf(self.weights), each(np.inf, [limit.rank for limit in limits]), np.inf)
        self.shares = each(1.0, [(limit.unit * limit.shown / limit.scale) ** tuning.power for limit in limits])
        self._near = np.concatenate([np.zeros(fixed), *(limit.near for limit in limits)])

    def matrices(self, dynamic: Array) -> tuple[Array, Array]:
        """Residuals and bounded rows by the moves, where `dynamic` is the trajectory by the moves."""
        both = self._by_trajectory @ dynamic + self._by_moves
        return both[: len(self.residuals)], both[len(self.residuals) :]
