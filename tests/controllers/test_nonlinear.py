import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import peer_do_mpc
from dmckit.controllers import NMPC, QDMC, UDMC, DoMPC
from dmckit.framework import InputError, Plant, Scenario, Signal, Simulator, simulate
from dmckit.plants import evaporator, exothermic_reactor, kiln, spherical_tank, van_de_vusse, wood_berry
from helpers import controller_for, inputs_of, step_to

INF = np.inf
REACTOR_LIMITS = {"r": (3, 35), "QK": (-9000, 0)}


def test_on_the_kiln_all_move_as_do_mpcs_own_controller():
    setpoints = {"BZ": -24, "BE": -8, "OX": -0.95}
    tuning = dict(prediction_horizon=20, control_horizon=4, move_weights=0.005, output_weights={"OX": 10})
    tuning |= dict(move_limits={"KF": 100, "BF": 60, "FS": 25}, input_limits={"KF": (-400, 400)})
    tuning |= dict(output_limits={"BE": (-7.5, 0.5)})
    sampled = peer_do_mpc.for_do_mpc(kiln(), 10)
    _, expected = peer_do_mpc.closed_loop(sampled, peer_do_mpc.build(sampled, 10, setpoints, **tuning), 10, 21)
    for kind in (QDMC, UDMC, NMPC, DoMPC):
        controller = controller_for(kind, kiln(), dt=10, **tuning, limits_start=1)
        assert inputs_of(kiln(), controller, step_to(200, **setpoints)) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("kind", [UDMC, NMPC, DoMPC])
def test_with_dead_times_blocks_zones_and_feedforward_all_move_as_qdmc(kind):
    scenario = Scenario(60, setpoints=[(10, {"top": 1})], disturbances=[(30, {"feed": 0.3})])
    tuning = dict(dt=2, prediction_horizon=25, move_blocks=[1, 1, 2, 4], move_weights=10, move_limits=0.04)
    tuning |= dict(
        feedforward=["feed"], preview=True, output_zones={"bottom": (-0.1, 0.1)}, output_limits={"top": (-1, 0.9)}
    )
    expected = inputs_of(wood_berry(), controller_for(QDMC, wood_berry(), **tuning), scenario)
    assert inputs_of(wood_berry(), controller_for(kind, wood_berry(), **tuning), scenario) == pytest.approx(
        expected, abs=2e-5
    )


@pytest.mark.parametrize(
    ("plant", "dt", "setpoints", "limits"),
    [
        (evaporator(), 60, {"C2": 0.14, "W1": 20.64, "W2": 18.82}, {"S": (0, 0.022)}),
        (van_de_vusse(), 0.005, {"cB": 0.9, "T": 110}, REACTOR_LIMITS),
    ],
)
def test_the_closed_loop_cost_is_do_mpcs(plant, dt, setpoints, limits):
    tuning = dict(prediction_horizon=20, control_horizon=3, move_weights=1.0, input_limits=limits)
    trends = peer_do_mpc.closed_loop(plant, peer_do_mpc.build(plant, dt, setpoints, **tuning), dt, 41)
    expected = peer_do_mpc.closed_loop_cost(plant, *trends, setpoints, 1.0)
    for kind in (UDMC, NMPC, DoMPC):
        run = simulate(plant, kind(plant, dt, **tuning), step_to(40 * dt, **setpoints))
        assert peer_do_mpc.closed_loop_cost(plant, run.outputs, run.inputs, setpoints, 1.0) == pytest.approx(
            expected, rel=0.01
        )


@pytest.mark.parametrize("kind", [UDMC, NMPC])
@pytest.mark.parametrize("error", [0.8, 1.2])
def test_no_offset_with_parameter_errors_and_loads(kind, error):
    tank = spherical_tank()
    true = tank.at(c=error * tank.nominal["c"], level=0.25)
    scenario = Scenario(20000, setpoints=[(0, {"level": 0.38})], plant_changes=[(6000, {"gain": 1.1})])
    assert simulate(true, kind(tank, 30, move_weights=20, input_limits=(0, 2e-4)), scenario).outputs[
        -1
    ] == pytest.approx(0.38, rel=1e-4)

    model = evaporator()
    true = model.at({name: error * model.nominal[name] for name in ("UA1", "UA2", "L1")})
    wanted = {"C2": 0.12, "W1": 20.0, "W2": 19.0}
    scenario = Scenario(30000, setpoints=[(0, wanted)], disturbances=[(3000, {"F": 0.041, "CF": 0.03})])
    run = simulate(true, kind(model, 60, prediction_horizon=30, move_weights=1), scenario)
    assert run.outputs[-1, :3] == pytest.approx(list(wanted.values()), rel=1e-4)
    assert run.metrics["statuses"] == {"ok": 501}


@pytest.mark.parametrize("usual", [1e-4, 0.01, 0.99])
def test_noise_restarts_no_model_of_a_plant_that_usually_runs_near_a_bound(usual):
    """An impurity, or a purity. The trays behind it have no scale, so theirs is of order one."""
    distance = min(usual, 1 - usual)
    plant = Plant(
        lambda v: {"tray": (usual + distance * ca.tanh(v.u) - v.tray) / 5, "product": v.tray},
        states=[Signal("tray", nominal=usual, scale=1, range=(0, 1))],
        inputs=[Signal("u", scale=1)],
        outputs=[Signal("product", scale=distance)],
    )
    scenario = Scenario(60, setpoints=[(10, {"product": usual + 0.4 * distance})], noise=0.03 * distance)
    assert "model_restarted" not in simulate(plant, UDMC(plant, 1), scenario).metrics["statuses"]


def test_udmc_restarts_a_model_that_overflows_while_the_plant_does_not():
    tank = spherical_tank()
    scenario = Scenario(30000, setpoints=[(0, {"level": 0.4})], plant_changes=[(3000, {"c": 1.2 * tank.nominal["c"]})])
    run = simulate(tank, UDMC(tank, 30, move_weights=20), scenario)
    assert 1 <= run.metrics["statuses"]["model_restarted"] <= 2
    assert run.outputs[-1] == pytest.approx(0.4, rel=1e-4)


FAR_OFF = {
    "tank": (spherical_tank, 30, {"inflow": (0, 2e-4)}, {"level": (0.03, 0.47)}),
    "evaporator": (
        evaporator, 60, {"S": (0, 0.022), "W1_sp": (10, 31), "W2_sp": (15.4, 22.2)},
        {"W1": (10, 30), "C1": (0.02, 0.09), "h1": (380, 500), "W2": (10, 28), "C2": (0.04, 0.3)},
    ),
    "van de Vusse": (
        van_de_vusse, 0.005, REACTOR_LIMITS, {"cA": (0.1, 5), "cB": (0.1, 2), "T": (80, 140), "TK": (80, 140)},
    ),
    "exothermic": (exothermic_reactor, 0.05, {"Tc": (250, 350)}, {"cA": (0.1, 0.9), "T": (310, 375)}),
}  # fmt: skip


@pytest.mark.parametrize("name", FAR_OFF)
def test_from_a_hundred_far_off_starts(name):
    make, dt, limits, box = FAR_OFF[name]
    plant, rng = make(), np.random.default_rng(4)
    steps = {key: (high - low) / 4 for key, (low, high) in limits.items()}
    controller = NMPC(plant, dt, prediction_horizon=20, input_limits=limits, move_limits=steps)
    low, high = np.array(list(limits.values())).T
    for _ in range(100):
        run = simulate(
            plant, controller, Scenario(5 * dt, initial={key: rng.uniform(*span) for key, span in box.items()})
        )
        assert (run.inputs >= low).all() and (run.inputs <= high).all()
        assert (np.abs(np.diff(run.inputs, axis=0)) <= (high - low) / 4 * (1 + 1e-12)).all()
        assert run.metrics["failed_steps"] == 0


def test_gauss_newton_and_ipopt_agree():
    tuning = dict(input_limits=REACTOR_LIMITS, output_limits={"T": (112, INF)}, prediction_horizon=15)
    scenario = step_to(0.05, cB=0.9, T=108)
    fast, sure = (
        inputs_of(van_de_vusse(), NMPC(van_de_vusse(), 0.005, **tuning, solver=s), scenario)
        for s in ("gauss-newton", "ipopt")
    )
    assert fast / [10, 2000] == pytest.approx(sure / [10, 2000], abs=1e-3)


def rescaled(small, large):
    def equations(v):
        a, b = v.a / small, v.b / large
        return {"a": small * (v.u / large - a**2), "b": large * (a - b) / 3}

    states = [Signal("a", nominal=small), Signal("b", nominal=large, scale=large)]
    return Plant(equations, states=states, inputs=[Signal("u", nominal=large, scale=large)], outputs=["b"])


@pytest.mark.parametrize("kind", [UDMC, NMPC, DoMPC])
def test_badly_scaled_plants_move_as_well_scaled_ones(kind):
    def inputs(small, large):
        controller = kind(rescaled(small, large), 0.5, input_limits=(0, 5 * large), output_limits=(0, 1.8 * large))
        return inputs_of(rescaled(small, large).adjusted(gain=1.1), controller, step_to(10, b=2 * large)) / large

    assert inputs(1e-6, 1e6) == pytest.approx(inputs(1, 1), abs=1e-4)
    assert inputs(1e6, 1e-6) == pytest.approx(inputs(1, 1), abs=1e-4)


@pytest.mark.parametrize("measured", [["T", "cA"], ["T"]])
def test_nmpc_holds_an_unstable_plant_with_model_error(measured):
    model = exothermic_reactor()
    true = model.adjusted(gain=0.85, lag=1.1)
    controller, simulator = (
        NMPC(model, 0.05, input_limits=(250, 350)),
        Simulator(true, 0.05, Scenario(15, disturbances=[(4, {"T0": 355})])),
    )
    for _ in range(300):
        move = controller.step({name: simulator.outputs[name] for name in measured}, {"T": 355})
        assert move.status == "ok"
        assert 345 < simulator.step(move.inputs)["T"] < 360
    assert simulator.outputs["T"] == pytest.approx(355, abs=1e-3)


def fast_and_slow(speed):
    """With no speed, the fast state is algebraic."""
    states = dict(states=["x", "z"]) if speed else dict(states=["x"], algebraic=["z"])
    return Plant(
        lambda v: {"x": (v.z - v.x) / 4, "z": (speed or 1) * (v.u - v.z - v.z**3)},
        **states,
        inputs=["u"],
        outputs=["x"],
    )


@pytest.mark.parametrize(("kind", "speed"), [(NMPC, 1e6), (NMPC, None), (UDMC, None), (DoMPC, None)])
def test_stiff_and_algebraic_plants_move_as_their_reduced_form(kind, speed):
    def root(u):  # Cardano's, of z³ + z = u
        cube = (u / 2 + ca.sqrt(u**2 / 4 + 1 / 27)) ** (1 / 3)
        return cube - 1 / (3 * cube)

    reduced = Plant(lambda v: {"x": (root(v.u) - v.x) / 4}, states=["x"], inputs=["u"])
    tuning, scenario = dict(prediction_horizon=10, control_horizon=2, move_weights=0.1), step_to(12, x=1)
    expected = inputs_of(reduced, NMPC(reduced, 1, **tuning), scenario)
    assert inputs_of(fast_and_slow(speed), kind(fast_and_slow(speed), 1, **tuning), scenario) == pytest.approx(
        expected, abs=1e-3
    )


def test_an_economic_cost_finds_the_most_product():
    plant = van_de_vusse()
    cooling = {"r": (3, 35), "QK": (-1113.5, -1113.5)}
    best = minimize_scalar(lambda r: -plant.at(r=r).nominal["cB"], bounds=(3, 35), method="bounded")
    controller = NMPC(plant.at(r=25), 0.02, prediction_horizon=40, control_horizon=1, output_weights=0,
                      move_weights=1e-3, input_limits=cooling, cost=lambda v: -v.cB)  # fmt: skip
    run = simulate(plant.at(r=25), controller, Scenario(1))
    assert run.outputs[-1, 0] == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.parametrize("solver", ["gauss-newton", "ipopt"])
def test_a_nonlinear_constraint_holds_on_both_sides_of_each_move(solver):
    plant = van_de_vusse()
    controller = NMPC(plant, 0.005, prediction_horizon=15, input_limits=REACTOR_LIMITS, solver=solver,
                      constraints=lambda v: {"product": v.r * v.cB <= 20, "warm": v.T >= 100})  # fmt: skip
    table = simulate(plant, controller, step_to(0.15, cB=0.85)).table
    assert max((table.r * table.cB).max(), (table.r.shift() * table.cB).max()) == pytest.approx(20, abs=0.01)


def test_a_constraint_that_cannot_hold_is_named():
    controller = NMPC(van_de_vusse(), 0.005, input_limits=REACTOR_LIMITS, constraints=lambda v: {"flow": v.r >= 40})
    move = controller.step({"cB": 1.09, "T": 114.2})
    assert move.given_way == pytest.approx({"flow": 5}, abs=1e-3)
    with pytest.raises(InputError, match="flow must be one comparison"):
        controller.replace(constraints=lambda v: {"flow": v.r - 40})
    with pytest.raises(InputError, match="Did you mean 'cB'"):
        controller.replace(cost=lambda v: v.cb)


def test_the_estimator_finds_a_named_load_and_a_parameter():
    model = evaporator()
    controller = NMPC(model, 60, prediction_horizon=20, move_weights=1, estimate=["F", "L1"])
    simulate(model.at(L1=6.0), controller, Scenario(12000, disturbances=[(600, {"F": 0.04})]))
    assert [controller.estimates["F"], controller.estimates["L1"]] == pytest.approx([0.04, 6.0], rel=1e-3)


def test_an_unstable_state_that_no_output_shows_is_refused():
    hidden = Plant(
        lambda v: {"x": v.u - v.x, "runaway": v.runaway + v.u}, states=["x", "runaway"], inputs=["u"], outputs=["x"]
    )
    with pytest.raises(InputError, match="runaway is unstable, and no output shows it"):
        NMPC(hidden, 0.1)


def test_a_higher_noise_ratio_moves_the_valve_less():
    scenario = Scenario(6000, noise=0.002)
    calm, lively = (simulate(spherical_tank(), NMPC(spherical_tank(), 30, noise_ratio=r), scenario) for r in (5, 0.1))
    assert calm.metrics["movement"] < 0.3 * lively.metrics["movement"]


@pytest.mark.parametrize("kind", [NMPC, DoMPC])
@pytest.mark.parametrize("limit", [dict(max_iterations=1), dict(time_limit=1e-9)])
def test_a_limit_on_iterations_or_time_gives_a_safe_move(kind, limit):
    controller = kind(van_de_vusse(), 0.005, input_limits=REACTOR_LIMITS, move_limits={"r": 2}, **limit)
    move = controller.step({"cB": 1.09, "T": 114.2}, {"cB": 0.8})
    assert move.status == "not_converged"
    assert abs(move.inputs["r"] - 14.19) <= 2 + 1e-12
    assert -9000 <= move.inputs["QK"] <= 0


def test_one_iteration_is_dmc_on_the_present_linearisation():
    low, tuning = spherical_tank().at(level=0.1), dict(prediction_horizon=30, move_weights=2)
    controller, local = UDMC(spherical_tank(), 20, max_iterations=1, **tuning), QDMC(low.step_response(20), **tuning)
    given = {"level": 0.1}, {"level": 0.15}, None, {"inflow": low.nominal["inflow"]}
    move = controller.step(*given)
    assert move.status == "ok"
    assert move.inputs == pytest.approx(local.step(*given).inputs, rel=1e-6)
    assert controller.dynamic_matrix.to_numpy() == pytest.approx(local.dynamic_matrix.to_numpy(), rel=1e-5)


def test_only_nonlinear_control_survives_the_change_of_gain_sign():
    from dmckit.studies import load_study

    result = load_study("van-de-vusse").run()
    assert result["NMPC"].outputs[-1, 0] == pytest.approx(1.0, abs=1e-3)
    assert result["QDMC"].inputs[150, 0] == pytest.approx(3, rel=1e-10)
    assert result["QDMC"].metrics["total_iae"] > 5 * result["NMPC"].metrics["total_iae"]


def test_do_mpc_neither_prints_nor_sleeps(capfd, monkeypatch, recwarn):
    monkeypatch.setattr("time.sleep", lambda _: pytest.fail("it slept"))
    DoMPC(spherical_tank(), 30, prediction_horizon=10).step({"level": 0.25}, {"level": 0.3})
    assert capfd.readouterr() == ("", "")
    assert not recwarn
