from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy import stats
from scipy.optimize import brentq

from dmckit.framework import InputError, simulate
from dmckit.studies import assess, load_study
from dmckit.studies.ladder.cases import other_cases
from dmckit.studies.ladder.climb import Climb
from dmckit.studies.tuning.contest import against, with_trio
from dmckit.studies.tuning.robustness import Robustness
from dmckit.studies.tuning.trade_off import TradeOff
from dmckit.studies.tuning.trials import Rig, Trial
from helpers import dmckit


@pytest.fixture(scope="module")
def tank():
    scenario = {"setpoints": [{"time": 0, "level": 0.1}]}
    changes = {"dt": 120, "duration": 4800, "scenario": scenario, "tuning.prediction_horizon": 12}
    return load_study("spherical-tank").changed(changes | {"controllers": {"linear": {"type": "qdmc"}}})


def test_the_kiln_has_no_gain(tmp_path):
    done = dmckit("assess", "kiln", "--out", tmp_path, "--points", "-12", "--steps", "6", "--workers", 1)
    assert done.status == 0 and "No gain" in done.out and "within the noise" in done.out
    ladder = pd.read_csv(tmp_path / "ladder.csv").set_index("rung")
    assert ladder.index[ladder["verdict"] == "choice"].item() in ("PID", "QDMC", "LinearMPC")
    table = pd.concat(pd.read_csv(tmp_path / name) for name in ("map.csv", "scenario.csv"))
    gains = table[table["controller"].isin(["UDMC", "NMPC"])]["gain"]
    assert len(gains) == 4 and gains.abs().max() < 0.01  # per cent: what the step responses leave out
    assert "No gain" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_tank_gains_where_it_is_narrow_and_not_where_the_model_was_taken(tank, tmp_path):
    result = assess(tank, points=[0.05, 0.25, 0.9], steps=[0.001], workers=1)
    cells = result.map.set_index(["controller", "point"])
    assert list(cells.loc["UDMC", "verdict"]) == ["pays", "within the noise", "out of reach"]
    assert "It pays at level = 0.05 m" in repr(result) and "enough at level = 0.25 m" in repr(result)
    # For a small step the plant is linear, so a linear model from that point does all that the equations do.
    assert cells.loc[("QDMC (local model)", 0.05), "gain"] == pytest.approx(cells.loc[("UDMC", 0.05), "gain"], abs=2)
    for point in (0.05, 0.25):
        assert cells.loc[("UDMC", point), "movement"] <= 1.00001 * cells.loc[("linear", point), "movement"]
    assert any("0.9 has no steady state" in note for note in result.notes)
    assert "pays" in result._repr_html_() and len(result.plot().axes) == 2

    # What the ladder claims for its choice can be run from the saved study.
    result.save(tmp_path)
    chosen = result.ladder.set_index("rung").loc[result.choice]
    (run,) = load_study(tmp_path / "study.toml").run().runs.values()
    claimed = chosen["best_iae"], chosen["best_movement"]
    assert (run.metrics["total_iae"], run.metrics["movement"]) == pytest.approx(claimed, rel=1e-3)

    # So can that for the other rungs.
    (run,) = load_study(tmp_path / "study-PID.toml").run().runs.values()
    assert run.metrics["total_iae"] == pytest.approx(result.ladder.set_index("rung").loc["PID", "best_iae"], rel=1e-3)

    # The older table has the ladder's QDMC as its baseline.
    baseline = result.ladder.set_index("rung").loc["QDMC", "total_iae"]
    assert result.table.set_index("controller").loc["linear", "total_iae"] == pytest.approx(baseline, rel=1e-3)


@pytest.mark.parametrize("movement", [2.2, 3.0])
def test_equal_movement_is_what_a_root_finder_gives(movement):
    study = load_study("furnace")
    controller = study.controllers["factor 1.1"]

    def metrics(log):
        return simulate(study.plant, controller.replace(diagonal_factor=1 + 10**log), study.scenario).metrics

    exact = metrics(brentq(lambda log: metrics(log)["movement"] - movement, -3, 0, xtol=1e-4))["total_iae"]
    match = TradeOff(Rig.of(study), "C", controller).within(movement)
    assert match.trial.error == pytest.approx(exact, rel=0.01)


def test_a_difference_within_the_noise_is_called_so():
    def match(errors):
        return SimpleNamespace(trial=Trial(np.array(errors, dtype=float), step_seconds=1), doubt=0)

    base = [100, 104, 96, 101, 99]
    for errors, verdict in (([60, 110, 70, 105, 80], "within the noise"), ([85, 88, 81, 86, 85], "pays")):
        found, paired = against(match(base), match(errors)), stats.ttest_rel(base, errors)
        assert found["verdict"] == verdict and (paired.pvalue > 0.05) == (verdict != "pays")
        assert found["noise"] == pytest.approx(max(np.ptp(paired.confidence_interval()) / 2, 2))


def test_noise_is_drawn_several_times(tank):
    noisy = tank.changed({"scenario.noise": 0.002})
    errors = Rig.of(noisy, 5).run("linear", noisy.controllers["linear"]).errors
    assert len(set(errors)) == 5 and errors[0] == pytest.approx(noisy.run()["linear"].metrics["total_iae"])


def test_the_pair_differs_in_its_model_alone():
    study, trio, notes = with_trio(load_study("shell"))
    assert study.controllers[trio.linear].settings == study.controllers[trio.udmc].settings
    assert "prices" in notes[0] and "prices" in study.controllers["feedback"].settings


def test_without_equations_there_are_curves_and_no_map():
    result = assess(load_study("furnace"), workers=1)
    assert "table of step responses" in " ".join(result.finding) and result.map.empty
    assert result.ladder.set_index("rung").loc["NMPC", "verdict"] == "doesn't apply"
    assert result.table.set_index("controller")["verdict"]["feedforward"] == "pays"


def test_no_fixed_linear_controller_is_chosen_at_the_peak_of_van_de_vusse():
    """Past the peak the gain changes its sign, so integral action runs the flow down to its limit."""
    scenario = {"setpoints": [{"time": 0, "cB": 1.15}]}
    changes = {"dt": 0.01, "duration": 0.5, "scenario": scenario, "tuning.prediction_horizon": 12}
    result = assess(load_study("van-de-vusse").changed(changes), workers=1, with_map=False)
    assert result.choice in ("UDMC", "NMPC")


def test_a_wrong_plant_can_still_do_the_job():
    """With a valve 10 % wider, the highest inflow no longer holds the level at its setpoint."""
    changes = {"scenario": {"setpoints": [{"time": 0, "level": 0.4}]}, "tuning.input_limits": [2e-5, 1.1e-4]}
    study = load_study("spherical-tank").changed(changes)
    cases = other_cases(Rig.of(study), study.controllers["QDMC"].goals, {"level": 0.1})
    valves = [rig.plant.nominal["c"] for rig in cases.values()]
    assert max(valves) * 0.4**0.5 < 1.1e-4 < 1.1 * study.plant.nominal["c"] * 0.4**0.5
    assert max(valves) > study.plant.nominal["c"] > min(valves)


@pytest.mark.parametrize("kind", ["qdmc", "linear-mpc"])
@pytest.mark.parametrize("factor", [1e-3, 0.05, 1, 40])
def test_the_quick_margins_are_those_of_the_controller_itself(kind, factor):
    table = {"type": kind, "input_targets": {"S": 0.015}, "input_weights": {"S": 0.1}}
    study = load_study("evaporator").changed({"controllers": {"C": table}})
    controller = study.controllers["C"]
    quick = controller.linear_form().calmer(factor)
    built = controller.calmer(factor)
    np.testing.assert_allclose(quick.read, built.linear_form().read, rtol=1e-5, atol=1e-9)
    robustness = Robustness(Rig.of(study), "C", controller, 0.15, 0.15)
    assert robustness.has_margins(lambda: quick) == (robustness.peak_sensitivity(built) <= 2)


def test_a_cluster_gives_the_verdict_of_the_local_cores():
    study = load_study("furnace")
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        remote = assess(study, scheduler=cluster.scheduler_address, with_map=False)
    expected = assess(study, workers=1, with_map=False)
    assert remote.choice == expected.choice
    assert remote.ladder["best_iae"].tolist() == pytest.approx(expected.ladder["best_iae"].tolist(), nan_ok=True)


@pytest.mark.parametrize(
    ("options", "message"), [({"signal": "levl"}, "level"), ({"steps": [0]}, "positive"), ({"points": 3}, "list")]
)
def test_bad_options(tank, options, message):
    with pytest.raises(InputError, match=message):
        assess(tank, **options)


def test_the_search_goes_on_past_a_plateau():
    """No neighbour of the best first design gains, but the README's QDMC, which lies beyond, has 19 % less error."""
    setpoints = [{"time": 200, "level": 0.06}, {"time": 4500, "level": 0.25}]
    study = load_study("spherical-tank").changed({"duration": 9000, "scenario.setpoints": setpoints})
    settings = {"control_horizon": 3, "move_weights": 0.07, "feedback": "filter", "feedback_time": 300}
    by_hand = study.controllers["QDMC"].replace(model=study.plant.at(level=0.155).step_response(30), **settings)
    found = Climb(study, "QDMC", job_steps=0).search("QDMC", {})[0]
    assert found.trial.error < 1.03 * Rig.of(study).run("QDMC", by_hand).error
