"""The analysis of the unconstrained loop, against the simulator and against python-control."""

import control
import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from dmckit.controllers import DMC, PID, QDMC, UDMC, LinearMPC
from dmckit.framework import Plant, Scenario, Signal, Transfer, simulate
from dmckit.plants import wood_berry
from dmckit.studies.reviews.frequencies import Frequencies
from dmckit.studies.reviews.loop import Loop
from dmckit.studies.reviews.margins import margins
from dmckit.studies.reviews.poles import poles
from dmckit.studies.reviews.sampled_plant import sampled_plant
from helpers import single

LAG = single(2, [8], delay=3.4)
LEVEL = single(0.1, [3], delay=2, integrating=True)
TWO_INPUTS = Plant.from_transfer([Transfer("u", "y", 1, [6], delay=2), Transfer("v", "y", 2, [12], delay=5)])
UNSTABLE = single(-1, [-10, 1], delay=0.6)
LATE = Plant(
    lambda v: {"x": (v.u - v.x) / 4, "y": v.x + 0.2 * v.u},
    states=["x"],
    inputs=["u"],
    outputs=[Signal("y", delay=1.5), Signal("x", measured=False, watched=True)],
)
CART = Plant(lambda v: {"y": v.speed, "speed": v.u}, states=["y", "speed"], inputs=["u"], outputs=["y"])
SPRING = Plant(lambda v: {"y": v.speed, "speed": v.u - v.y / 9}, states=["y", "speed"], inputs=["u"], outputs=["y"])
DISCRETE = Plant(lambda v: {"y": 1.1 * v.y + v.u}, states=["y"], inputs=["u"], discrete=True)


def dmc(plant, **changes):
    return DMC(plant.step_response(1), **{"prediction_horizon": 20, "control_horizon": 3, "move_weights": 2} | changes)


LOOPS = {
    "plain": lambda: (LAG, dmc(LAG)),
    "another plant": lambda: (single(2.4, [6, 1], delay=4), dmc(LAG)),
    "kalman": lambda: (LAG, dmc(LAG, feedback="kalman", noise_ratio=1)),
    "restarted filter": lambda: (LAG, dmc(LAG, setpoint_filter=4, restart_filter=True, feedback="filter")),
    "integrating": lambda: (LEVEL, dmc(LEVEL)),
    "spare input": lambda: (TWO_INPUTS, dmc(TWO_INPUTS)),
    "input target": lambda: (TWO_INPUTS, dmc(TWO_INPUTS, input_targets={"u": 0}, input_weights=0.3)),
    "column": lambda: (wood_berry(), QDMC(wood_berry().step_response(1), move_blocks=[1, 2, 4], move_weights=10)),
    "udmc": lambda: (LAG, UDMC(LAG, 1, prediction_horizon=15, control_horizon=2, move_weights=2)),
    "pid": lambda: (LAG, PID(LAG, 1, proportional_gains=0.8, integral_times=8, derivative_times=1.5)),
    "two pi loops": lambda: (wood_berry(), PID(wood_berry(), 1)),
    "linear mpc": lambda: (LAG, LinearMPC(LAG, 1, setpoint_filter=4, restart_filter=True)),
    "linear mpc, two inputs": lambda: (TWO_INPUTS, LinearMPC(TWO_INPUTS, 1, input_targets={"u": 0})),
    "linear mpc, late reading": lambda: (LATE, LinearMPC(LATE, 1)),
    "linear mpc, unstable": lambda: (UNSTABLE, LinearMPC(UNSTABLE, 1)),
}


def growth(plant, controller):
    """The moves late in a run, over those in its middle."""
    run = simulate(plant, controller, Scenario(900, setpoints=[(0, {plant.outputs[0].name: 1e-3})]))
    assert run.metrics["failed_steps"] == 0
    moves = np.abs(np.diff(run.inputs, axis=0))
    return moves[700:].max() / moves[300:500].max()


@pytest.mark.parametrize("name", LOOPS)
def test_the_simulated_loop_goes_unstable_within_2_per_cent_of_the_margins(name):
    plant, controller = LOOPS[name]()
    found = margins(controller.linear_form(), plant)
    just_inside, just_outside = (plant.adjusted(gain=share * found.gain_margin) for share in (0.99, 1.01))
    assert (
        abs(poles(controller.linear_form(), just_inside)[0]) < 1 < abs(poles(controller.linear_form(), just_outside)[0])
    )
    for change, margin in (("gain", found.gain_margin), ("extra_delay", found.delay_margin)):
        inside, outside = (growth(plant.adjusted(**{change: share * margin}), controller) for share in (0.98, 1.02))
        assert inside < 1 < outside, change


def test_a_loop_with_an_integrator_and_reset_also_goes_unstable_with_too_little_gain():
    plant = single(0.1, [4], leads=[2], delay=0, integrating=True)
    controller = PID(plant, 0.5, proportional_gains=15, integral_times=1.2)
    low = margins(controller.linear_form(), plant).lower_gain_margin
    assert 0 < low < 1
    assert growth(plant.adjusted(gain=1.02 * low), controller) < 1 < growth(plant.adjusted(gain=0.98 * low), controller)


@pytest.mark.parametrize("plant", [UNSTABLE, CART, DISCRETE], ids=["unstable", "two integrators", "discrete"])
def test_linear_mpc_goes_unstable_at_its_lower_gain_margin(plant):
    controller = LinearMPC(plant, 1)
    low = margins(controller.linear_form(), plant).lower_gain_margin
    assert 0 < low < 1
    assert growth(plant.adjusted(gain=1.02 * low), controller) < 1 < growth(plant.adjusted(gain=0.98 * low), controller)


def test_the_margins_of_a_pi_loop_on_an_unstable_plant_are_those_of_jurys_test():
    # With u(k) = u(k − 1) + K·(1.1·e(k) − e(k − 1)), the poles are those of z² + (1.1·K − 2.1)·z + 1.1 − K.
    found = margins(PID(DISCRETE, 1, proportional_gains=0.5, integral_times=10).linear_form(), DISCRETE)
    assert 0.5 * found.lower_gain_margin == pytest.approx(0.1, rel=2e-3)
    assert 0.5 * found.gain_margin == pytest.approx(2, rel=2e-3)
    assert np.sort_complex(found.poles[:2]) == pytest.approx(np.sort_complex(np.roots([1, 0.55 - 2.1, 0.6])))


@given(st.sampled_from([UNSTABLE, CART, SPRING, LEVEL]), st.floats(-1, 0.6), st.floats(0, 2), st.floats(-1, 2))
@example(CART, 0, 5e-324, 0)
@settings(max_examples=25)
def test_the_nyquist_test_agrees_with_the_poles_where_the_plant_never_settles(model, decades, delay, weight):
    law = LinearMPC(model, 1, move_weights=10**weight).linear_form()
    plant = model.adjusted(gain=10**decades, extra_delay=delay)
    sampled = sampled_plant(plant, law)
    frequencies = Frequencies(sampled.dead_samples)
    largest = abs(poles(law, plant)[0])
    assume(abs(largest - 1) > 1e-4)
    assert Loop(law, frequencies).is_stable(sampled.response(frequencies)) == (largest < 1)


def test_margins_and_poles_of_a_pi_loop_are_those_of_python_control():
    z = control.tf([1, 0], [1], 1)
    loop = 0.6 * ((1 + 1 / 5) * z - 1) / (z - 1) * control.c2d(control.tf([2], [8, 1]), 1) / z**3
    plant = single(2, [8], delay=3)
    found = margins(PID(plant, 1, proportional_gains=0.6, integral_times=5).linear_form(), plant)
    gain, phase, _, _, crossover, _ = control.stability_margins(loop, method="poly")
    assert found.gain_margin == pytest.approx(gain, rel=2e-3)
    assert found.peak_sensitivity == pytest.approx(
        np.abs(1 / (1 + loop(np.exp(1j * np.linspace(1e-3, 3, 9000))))).max(), rel=2e-3
    )
    assert found.delay_margin == pytest.approx(np.radians(phase) / crossover, rel=0.01)
    expected = control.feedback(loop).poles()
    assert np.sort_complex(found.poles[: len(expected)]) == pytest.approx(np.sort_complex(expected), abs=1e-6)


def test_a_wrong_sign_is_unstable_and_has_no_margins():
    found = margins(dmc(LAG, move_weights=1e4).linear_form(), LAG.adjusted(gain=-1))
    assert not found.stable and np.isnan([found.gain_margin, found.delay_margin]).all()
    assert abs(found.poles[0]) > 1


@given(
    st.floats(0.2, 6),
    st.floats(0, 6),
    st.floats(-2, 2),
    st.integers(1, 4),
    st.sampled_from(["constant", "forecast", "observer"]),
    st.booleans(),
)
def test_the_nyquist_test_agrees_with_the_poles(gain, delay, weight, moves, feedback, table):
    law = dmc(LAG, move_weights=10**weight, control_horizon=moves, feedback=feedback).linear_form()
    plant = (LAG.step_response(1) if table else LAG).adjusted(gain=gain, extra_delay=delay)
    sampled = sampled_plant(plant, law)
    frequencies = Frequencies(sampled.dead_samples)
    largest = abs(poles(law, plant)[0])
    assume(abs(largest - 1) > 1e-4)
    assert Loop(law, frequencies).is_stable(sampled.response(frequencies)) == (largest < 1)


def test_the_peak_sensitivity_of_two_loops_is_that_of_their_frequency_response():
    pairs = [("u", "y", 2, 8), ("v", "y", -100, 5), ("u", "z", 0.01, 4), ("v", "z", 1, 6)]
    plant = Plant.from_transfer([Transfer(source, output, gain, [lag], delay=2) for source, output, gain, lag in pairs])
    law = PID(plant, 1, loops={"y": "u", "z": "v"}, proportional_gains=0.5, integral_times=6).linear_form()
    z, pole = np.exp(1j * np.linspace(1e-3, 3, 9000))[:, None], np.exp(-1 / np.array([8, 5, 4, 6]))
    loop = 0.5 * (1 + z / (z - 1) / 6) * np.array([2, -100, 0.01, 1]) * (1 - pole) / (z - pole) / z**2
    expected = np.abs(1 / (1 + np.linalg.eigvals(loop.reshape(-1, 2, 2)))).max()
    sampled = sampled_plant(plant, law)
    frequencies = Frequencies(sampled.dead_samples)
    assert Loop(law, frequencies).peak_sensitivity(sampled.response(frequencies)) == pytest.approx(expected, rel=2e-3)
