"""The shortcuts of a nonlinear step must not change its move."""

import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from dmckit.controllers import NMPC, UDMC
from dmckit.controllers.solvers import sqp
from dmckit.controllers.solvers.daqp import QuadraticProgram
from dmckit.framework import Plant, Scenario, Signal, simulate
from dmckit.plants import evaporator, spherical_tank, van_de_vusse


def two_loops():
    """What the linear loop teaches about the iteration is of no use for the other."""

    def equations(v):
        return {"a": (v.u - v.a) / 5, "b": (ca.exp(2 * v.w) - 1 - 2 * v.b) / 5}

    states = [Signal("a", scale=1), Signal("b", scale=1)]
    return Plant(equations, states=states, inputs=[Signal("u", scale=1), Signal("w", scale=1)])


LOOPS = {
    "evaporator": (evaporator, 60, [(0, {"C2": 0.14}), (1800, {"C2": 0.12})]),
    "reactor": (van_de_vusse, 0.005, [(0, {"cB": 0.9, "T": 110})]),
    "tank": (spherical_tank, 30, [(0, {"level": 0.35}), (900, {"level": 0.15})]),
    "two loops": (two_loops, 1, [(0, {"a": 1}), (8, {"b": 0.01}), (20, {"b": 0.04}), (40, {"b": 0.5})]),
}


def closed_loop(kind, name, noise=0.0):
    make, dt, setpoints = LOOPS[name]
    plant = make()
    controller = kind(plant, dt, prediction_horizon=20, control_horizon=3, move_weights=1.0)
    noise = {y.name: noise * y.size for y in plant.outputs}
    run = simulate(plant, controller, Scenario(60 * dt, setpoints=setpoints, noise=noise))
    return run.inputs / [u.size for u in plant.inputs], controller._parts.prediction.work


@pytest.mark.parametrize("kind", [UDMC, NMPC])
@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_the_moves_are_those_of_an_iteration_that_goes_on(kind, name, noise, monkeypatch):
    inputs, _ = closed_loop(kind, name, noise)
    monkeypatch.setattr(sqp, "TOLERANCE", 1e-11)
    converged, _ = closed_loop(kind, name, noise)
    assert inputs == pytest.approx(converged, abs=1e-4)


def test_a_calm_loop_is_spared_second_iterations(monkeypatch):
    _, work = closed_loop(NMPC, "reactor")
    monkeypatch.setattr(sqp.FirstContraction, "note_measured", lambda *_: None)
    _, without_experience = closed_loop(NMPC, "reactor")
    assert work < 0.85 * without_experience


def test_a_copy_spares_the_same_iterations():
    plant = van_de_vusse()
    controller = NMPC(plant, 0.005, prediction_horizon=20, control_horizon=3, move_weights=1.0)
    setpoints = {"cB": 0.9, "T": 110}
    run = simulate(plant, controller, Scenario(0.2, setpoints=[(0, setpoints)]))
    controller.reset()
    for row in run.outputs:
        readings = dict(zip(setpoints, row, strict=True))
        copy = pickle.loads(pickle.dumps(controller))
        assert copy.step(readings, setpoints).inputs == pytest.approx(
            controller.step(readings, setpoints).inputs, 1e-10
        )


@given(st.integers(0, 1000))
@settings(derandomize=True, max_examples=20, deadline=None)
def test_a_program_whose_bounds_come_and_go_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    bounds = np.array([[-1.0] * 4, [1.0] * 4])
    program = QuadraticProgram(np.full(4, np.inf), may_be_singular=False)
    for size in random.choice([0.1, 0.1, 10], 20):
        cost = random.normal(size=(8, 4))
        program.set_matrices(cost, np.zeros((0, 4)))
        program.residuals = size * random.normal(size=8)
        x = program.solve(*bounds, program.weights)
        assert x == pytest.approx(lsq_linear(cost, -program.residuals, bounds, method="bvls").x, abs=1e-7)
        assert program.duals() == pytest.approx(-(cost @ x + program.residuals) @ cost, abs=1e-6)


@pytest.mark.parametrize("other", [{"dt": 30}, {"disturbance_model": "outputs"}, {"feedforward": ["F"]}])
def test_a_controller_is_not_changed_by_one_that_was_built_on_its_plant_before(other):
    def first_inputs(plant):
        controller = NMPC(plant, **{"dt": 60} | other)
        scenario = Scenario(300, setpoints=[(0, {"C2": 0.12})], disturbances=[(60, {"F": 0.04})])
        return simulate(plant, controller, scenario).inputs

    used = evaporator()
    NMPC(used, 60)
    assert first_inputs(used) == pytest.approx(first_inputs(evaporator()), rel=1e-10)
