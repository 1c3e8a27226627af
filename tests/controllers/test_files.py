"""Controller files: a loaded controller goes on with the same moves, and a damaged file is refused."""

import copy
import json
import math
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmckit.controllers import DMC, LDMC, NMPC, PID, QDMC, UDMC, DoMPC, Schedule, load_controller
from dmckit.framework import Fault, InputError, Plant, Scenario, Simulator, Transfer
from dmckit.plants import spherical_tank, wood_berry
from helpers import single

COLUMN, TANK, RAMP = wood_berry(), spherical_tank(), single(0.1, lags=[2], delay=1.5, integrating=True)
MODEL = COLUMN.step_response(2)
HARD = dict(input_limits=(-0.3, 0.3), move_limits={"reflux": 0.05, "steam": (-0.04, math.inf)}, drop_after=6)
SHORT = dict(prediction_horizon=12, control_horizon=3, **HARD)
LIMITED = dict(output_limits={"bottom": (-0.1, math.inf), "top": (-math.inf, [0.9, 0.8])}, **SHORT)
PRICES = dict(prices={"steam": 1.0, "top": -1.0}, **LIMITED)
LEVEL = dict(prediction_horizon=10, control_horizon=2, input_limits=(2e-5, 1.5e-4), drop_after=90)


def last_residual(residuals, horizon):
    return residuals[-3:].mean(axis=0)


DESIGNS = {
    "dmc": lambda: DMC(MODEL, diagonal_factor=1.1, feedforward=["feed"], **SHORT),
    "dmc, filtered path": lambda: DMC(MODEL, setpoint_filter=6, feedback="filter", model_horizon=60, **SHORT),
    "qdmc": lambda: QDMC(MODEL, feedforward=["feed"], **LIMITED),
    "qdmc, forecast": lambda: QDMC(MODEL, feedback={"top": "forecast", "bottom": "kalman"}, **LIMITED),
    "qdmc, zones": lambda: QDMC(MODEL, output_zones={"bottom": (0.1, 0.2)}, input_targets={"steam": 0.1}, **SHORT),
    "qdmc, soft": lambda: QDMC(MODEL, limit_softness=0.01, rate_limits=0.05, error_bands={"top": 0.7}, **LIMITED),
    "qdmc, blocks": lambda: QDMC(MODEL, move_blocks=[1, 2, 4], setpoint_filter=4, restart_filter=True, **LIMITED),
    "qdmc, prices": lambda: QDMC(MODEL, **PRICES),
    "qdmc, curved prices": lambda: QDMC(MODEL, quadratic_prices={"steam": 5.0}, **PRICES),
    "qdmc, own feedback": lambda: QDMC(MODEL, feedback=last_residual, **LIMITED),
    "qdmc, integrating": lambda: QDMC(RAMP.step_response(1), feedback="observer", move_limits=0.5),
    "qdmc, schedule": lambda: QDMC(Schedule.from_plant(TANK, 30, "level", [0.2, 0.26, 0.4]), **LEVEL),
    "ldmc": lambda: LDMC(MODEL, **LIMITED),
    "ldmc, largest": lambda: LDMC(MODEL, objective="largest", **SHORT),
    "ldmc, prices": lambda: LDMC(MODEL, **PRICES),
    "pid": lambda: PID(COLUMN, 2, derivative_times=1.5, integral_times={"top": math.inf}, **HARD),
    "udmc": lambda: UDMC(TANK, 30, feedback="observer", output_limits=(0, 0.29), **LEVEL),
    "nmpc": lambda: NMPC(COLUMN, 2, feedforward=["feed"], **LIMITED),
    "nmpc, constraints": lambda: NMPC(TANK, 30, constraints=lambda v: {"full": v.level <= 0.28}, **LEVEL),
    "do-mpc": lambda: DoMPC(TANK, 30, **LEVEL | {"prediction_horizon": 7}),
}


def hard_life(plant, dt):
    """Faults of each kind, so that there is every kind of state to keep."""
    y, u = plant.outputs[0], plant.inputs[-1].name
    faults = [Fault("missing", y.name, 4 * dt, 6 * dt), Fault("missing", y.name, 10 * dt, 15 * dt)]
    faults += [Fault("manual", u, 7 * dt, 9 * dt), Fault("stuck", u, 16 * dt, 22 * dt)]
    loads = [(3 * dt, {"feed": 0.3})] if plant is COLUMN else []
    return Simulator(plant, dt, Scenario(30 * dt, faults=faults, disturbances=loads)), {y.name: y.nominal * 0.2 + 0.25}


def reloaded(controller, path):
    controller.save(path)
    code = {name: value for name, value in controller.settings.items() if callable(value)}
    return load_controller(path, getattr(controller, "plant", None), **code)


@pytest.mark.parametrize("name", DESIGNS)
def test_loaded_controller_goes_on_with_the_same_moves(name, tmp_path):
    controller = DESIGNS[name]()
    plant = {"top": COLUMN, "level": TANK, "y": RAMP}[controller.outputs[0].name]
    simulator, setpoints = hard_life(plant, controller.dt)
    noise, twins = np.random.default_rng(0), []
    stops = (20,) if hasattr(controller, "plant") else (0, 1, 5, 6, 8, 14, 16, 20, 22)
    # An iterative solver starts from another guess once it is rebuilt, so it agrees to its own tolerance.
    tolerance = (1e-5 if isinstance(controller, DoMPC) else 1e-9) * plant.inputs[0].size
    for k in range(26):
        if k in stops:
            twins = [*twins[-2:], reloaded(controller, tmp_path / "controller.json")]
            assert twins[-1].settings == controller.settings
        outputs = simulator.sensed({y: value + 1e-3 * noise.normal() for y, value in simulator.outputs.items()})
        told = outputs, None if k else setpoints, simulator.disturbances, simulator.applied, simulator.manual
        move = controller.step(*told)
        for twin in twins:
            other = twin.step(*told)
            assert other.inputs == pytest.approx(move.inputs, rel=0, abs=tolerance), k
            assert other.status == move.status
        simulator.step(move.inputs)


@settings(max_examples=10)
@given(st.lists(st.floats(-2, 2) | st.none(), min_size=1, max_size=6), st.floats(0.1, 10), st.floats(0.01, 1))
def test_saving_a_loaded_controller_gives_the_same_file(tmp_path, readings, weight, limit):
    controller = QDMC(MODEL, prediction_horizon=12, move_weights=np.float64(weight), move_limits=np.array(limit))
    for reading in readings:
        controller.step({"top": reading, "bottom": 0.0}, {"top": 1.0})
    reloaded(controller, tmp_path / "first.json").save(tmp_path / "second.json")
    first, second = (json.loads((tmp_path / name).read_bytes()) for name in ("first.json", "second.json"))
    plans = [data["state"]["law"]["planner"].pop("plan") for data in (first, second)]
    np.testing.assert_allclose(*plans, rtol=1e-14)  # they pass through the solver's units
    assert first == second


def test_names_that_look_like_numbers_stay_names(tmp_path):
    plant = Plant.from_transfer(
        [Transfer("inf", "θ °C", 1, [3]), Transfer("-inf", "θ °C", 1, [3])], disturbances=["-inf"]
    )
    for controller in (PID(plant, 1, loops={"θ °C": "inf"}), DMC(plant.step_response(1), feedforward=["-inf"])):
        assert reloaded(controller, tmp_path / "c.json").settings == controller.settings


def test_a_file_holds_no_code_and_asks_for_it(tmp_path):
    path = tmp_path / "c.json"
    DESIGNS["nmpc, constraints"]().save(path)
    assert json.loads(path.read_bytes())["code"] == ["constraints"]
    assert b"lambda" not in path.read_bytes()
    with pytest.raises(InputError, match="saved with constraints"):
        load_controller(path, TANK)
    UDMC(TANK, 30, **LEVEL).save(path)
    with pytest.raises(InputError, match=r"holds no equations: load_controller\(path, plant\)"):
        load_controller(path)
    with pytest.raises(InputError, match="saved for inputs"):
        load_controller(path, RAMP)
    DESIGNS["dmc"]().save(path)
    with pytest.raises(InputError, match="drop `plant`"):
        load_controller(path, COLUMN)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "c.json"
    DESIGNS["dmc"]().save(path)
    old = path.read_bytes()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises((OSError, InputError), match="No space"):
        DESIGNS["pid"]().save(path)
    assert path.read_bytes() == old
    assert list(tmp_path.iterdir()) == [path]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The contents of some files, each saved in mid-run."""
    path, files = tmp_path_factory.mktemp("saved") / "c.json", []
    for name in ("qdmc, prices", "ldmc", "pid"):
        controller = DESIGNS[name]()
        for _ in range(3):
            controller.step({"top": 1.0, "bottom": -0.3}, {"top": 0.5})
        controller.save(path)
        files.append(json.loads(path.read_bytes()))
    return files


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 2}, "has format 2.*Upgrade dmckit"),
        ({"kind": "model"}, "no dmckit controller file. It holds a model"),
        ({"type": "qdcm"}, "Did you mean 'qdmc'"),
        ({"setings": {}}, "Did you mean 'settings'"),
        ({"settings": {"move_wieghts": 1}}, "Did you mean 'move_weights'"),
        ({"settings": {"feedback": "__import__('os').getcwd()"}}, "unknown kind of feedback"),
        ({"state": {}}, "is damaged: 'readings' is missing"),
    ],
)
def test_refusals_name_the_file_and_the_cause(saved, tmp_path, change, words):
    (tmp_path / "c.json").write_text(json.dumps(saved[0] | change), encoding="utf-8")
    with pytest.raises(InputError, match=f"c.json.*{words}"):
        load_controller(tmp_path / "c.json")


@given(st.floats(0, 0.999))
def test_a_file_that_is_cut_short_is_refused(saved, tmp_path, share):
    text = json.dumps(saved[0])
    (tmp_path / "c.json").write_text(text[: int(share * len(text))], encoding="utf-8")
    with pytest.raises(InputError, match=r"c\.json is damaged"):
        load_controller(tmp_path / "c.json")


def places(value, path=()):
    keys = list(value) if isinstance(value, dict) else range(len(value))[:1] if isinstance(value, list) else ()
    return [path] * bool(path) + [place for key in keys for place in places(value[key], (*path, key))]


JUNK = [None, "x", "", -1, 0, 1.5, 1e300, math.nan, True, [], [[]], {}, {"a": 1}, [1] * 7]


def check_damaged(data, place, junk, path):
    """Refused with the file's name, or else a controller that keeps its hard limits."""
    data = table = copy.deepcopy(data)
    for key in place[:-1]:
        table = table[key]
    table[place[-1]] = junk
    path.write_text(json.dumps(data), encoding="utf-8")
    try:
        controller = load_controller(path)
    except InputError as error:
        assert path.name in str(error)
        return
    move = controller.step({"top": 0.1, "bottom": 0.1}, applied={"reflux": 0.0, "steam": 0.0})
    assert all(math.isfinite(value) for value in move.inputs.values())
    assert place[0] == "settings" or abs(move.inputs["reflux"]) <= 0.05


@settings(max_examples=60)
@given(st.data())
def test_any_damage_is_refused_or_harmless(saved, tmp_path, data):
    file = saved[data.draw(st.integers(0, 2))]
    check_damaged(file, data.draw(st.sampled_from(places(file))), data.draw(st.sampled_from(JUNK)), tmp_path / "c.json")
