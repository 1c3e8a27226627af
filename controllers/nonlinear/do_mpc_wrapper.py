"""A do-mpc controller that the user has built, fed with our state estimate."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ...framework.checks import InputError, check_names
from ...framework.exchange.do_mpc_models import entry_names, quiet_do_mpc
from ...framework.signals import names
from ...framework.simulation.move import Move, Status
from ..controller import Law
from ..problem.along import held_on, input_limits, plain_goals
from ..readings import Readings
from .stage import Stage
from .timeline import Timeline
from .tracking import KalmanFilter
from .transcription import QUIET


class WrappedLaw(Law):
    KEPT = ("timeline", "tracker", "level")

    def __init__(self, design: Any, stage: Stage) -> None:
        mpc, plant = design.mpc, design.plant
        if not getattr(mpc, "flags", {}).get("setup"):
            raise InputError("mpc must be a do_mpc.controller.MPC on which setup() has been called.")
        if abs(mpc.settings.t_step / design.dt - 1) > 1e-9:
            raise InputError(f"dt is {design.dt:g}, but the mpc's t_step is {mpc.settings.t_step:g}. Make them equal.")
        self.mpc, self.stage, self.timeline = mpc, stage, Timeline(stage, 0)
        self.tracker = KalmanFilter(stage, self.timeline, design.noise_ratio)
        own = {kind: entry_names(getattr(mpc.model, kind)) for kind in ("x", "u", "tvp")}
        check_names(own["x"], names(plant.states), "state", "The plant doesn't fit the mpc")
        if own["u"] != names(plant.inputs):
            raise InputError(f"The plant doesn't fit the mpc, whose inputs are {', '.join(own['u'])}.")
        self._states = [names(plant.states).index(name) for name in own["x"]]
        sent = design.setpoint_parameters or {}
        check_names(sent, names(plant.outputs), "output", "setpoint_parameters")
        check_names([*sent.values(), *design.feedforward], own["tvp"], "time-varying parameter", "The mpc")
        self._setpoints = {names(plant.outputs).index(y): own["tvp"].index(name) for y, name in sent.items()}
        self._loads = {i: own["tvp"].index(load.name) for i, load in enumerate(design.disturbances)}
        unmeasured = {
            d.name: d.nominal for d in plant.disturbances if d.name in own["tvp"] and d not in design.disturbances
        }
        self._estimated = {
            i: (own["tvp"].index(b.name), unmeasured[b.name])
            for i, b in enumerate(stage.biases)
            if b.name in unmeasured
        }
        self._solver = ca.nlpsol("S", "ipopt", mpc.nlp, mpc.settings.nlpsol_opts | QUIET)
        self.input_limits, self.move_limits = input_limits(design, [1] * len(plant.inputs))
        self.used = [i for i, y in enumerate(plant.outputs) if not y.watched]
        goals, preview = plain_goals(design, self.used, self.input_limits), mpc.settings.n_horizon * design.preview
        self.goals = replace(goals, preview=preview, model="nonlinear", estimates=True)
        self.reset()

    def reset(self) -> None:
        self.tracker.reset()
        self.level, self._cold = 0, True
        self._plan = np.zeros((0, len(self.stage.plant.inputs)))

    def _refine(self) -> bool:
        finer = self.level + 1 < len(self.stage.methods)
        self.level += finer
        return finer

    def _parameters(self, template: Any, readings: Readings) -> Any:
        values = np.array(template.cat).reshape(self.mpc.settings.n_horizon + 1, -1)
        told = (
            (self._setpoints, readings.setpoints, readings.setpoint_previews),
            (self._loads, readings.loads, readings.load_previews),
        )
        for places, now, previews in told:
            for i, column in places.items():
                values[:, column] = held_on(previews[i], len(values)) if i in previews else now[i]
        for i, (column, nominal) in self._estimated.items():
            values[:, column] = nominal + self.tracker.biases[i]
        filled = self.mpc.get_tvp_template()
        filled.master = ca.DM(values.ravel())
        return filled

    def decide(self, readings: Readings, move: Move) -> list[float]:
        mpc, inputs = self.mpc, np.array(readings.actuators.inputs)
        self.timeline.advance(readings)
        self.tracker.update(readings, self.level, self._refine, move)
        state = self.tracker.states[self._states]
        mpc.x0, mpc.u0 = state, inputs
        if self._cold:
            mpc.reset_history()
            mpc.set_initial_guess()
            mpc.flags["initial_run"] = False
        mpc.t0 = (readings.samples - 1) * self.stage.dt
        own = mpc.S, mpc.tvp_fun  # lent for one step: a solver that doesn't print, and our setpoints
        mpc.S = self._solver
        if self._setpoints or self._loads or self._estimated:
            mpc.tvp_fun = lambda time: self._parameters(own[1](time), readings)
        try:
            with quiet_do_mpc():
                mpc.make_step(state)
        finally:
            mpc.S, mpc.tvp_fun = own
        self._cold, self._plan = not mpc.solver_stats["success"], self._plan[1:]
        if self._cold:
            move.flag(Status.FAILED, f"do-mpc failed ({mpc.solver_stats['return_status']}), and the last plan goes on")
        else:
            self._plan = np.array(ca.horzcat(*mpc.opt_x_num_unscaled["_u", :, 0])).T
        return (self._plan[0] - inputs if len(self._plan) else 0 * inputs).tolist()  # type: ignore[no-any-return]

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.level = min(self.level, len(self.stage.methods) - 1)
