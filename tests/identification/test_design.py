import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmckit.framework import InputError, ModelWarning, design_test
from dmckit.plants import evaporator, spherical_tank, wood_berry


@given(st.integers(1, 6), st.floats(0.01, 1e5), st.sampled_from(["prbs", "steps"]), st.integers(0, 99))
def test_plans_keep_their_amplitudes_and_move_the_inputs_apart(inputs, settling_time, kind, seed):
    amplitudes = {f"u{j}": j + 1.0 for j in range(inputs)}
    plan = design_test(amplitudes, settling_time, kind=kind, nominal={"u0": 10}, seed=seed)
    levels = (plan - plan.iloc[0])[list(amplitudes)] / list(amplitudes.values())
    assert plan["u0"][0] == 10 and all(set(levels[name]) == {-1, 0, 1} for name in amplitudes)
    assert np.abs(levels.corr().to_numpy() - np.eye(inputs)).max() < 0.35


def test_steps_move_one_input_at_a_time_and_hold_it_until_it_settles():
    plan = design_test({"a": 1, "b": 2}, 40, kind="steps", dt=1)
    assert not (plan["a"] * plan["b"]).any() and abs(plan["a"].sum()) <= 2
    assert plan["a"][20:58].eq(1).all()


def test_a_plan_runs_on_a_plant_with_its_disturbance():
    plan = design_test({"feed": 0.5}, 150, kind="steps", dt=1, plant=wood_berry())
    since = np.maximum(np.arange(100) - 8.1, 0)
    assert plan["top"][75:175].to_numpy() == pytest.approx(-0.5 * 3.8 * np.expm1(-since / 14.9), abs=1e-6)
    noisy = design_test({"feed": 0.5}, 150, kind="steps", dt=1, plant=wood_berry(), noise={"top": 0.1})
    assert (noisy - plan).std()[["top", "bottom"]].tolist() == pytest.approx([0.1, 0], abs=0.01)


@pytest.mark.parametrize(
    ("amplitudes", "keywords", "message"),
    [
        ({"u": 0}, {}, "must be positive"),
        ({"u": 1}, {"dt": 50}, "Lower dt"),
        ({"u": 1}, {"duration": 1e12}, "above the limit"),
        ({"u": 1}, {"noise": 0.1}, "noise needs a plant"),
        ({"S": 1}, {"plant": evaporator()}, "leaves its range"),
    ],
)
def test_bad_plans(amplitudes, keywords, message):
    with pytest.raises(InputError, match=message):
        design_test(amplitudes, 100, **keywords)


def test_a_test_around_another_point_starts_at_rest_there():
    tank = spherical_tank()
    inflow = 0.8 * tank.nominal["inflow"]
    test = design_test({"inflow": 0.02 * inflow}, 4000, nominal={"inflow": inflow}, plant=tank)
    assert test["level"][:20].tolist() == pytest.approx([0.8**2 * 0.25] * 20, rel=1e-6)  # the outflow is c·√level


def test_a_table_that_cannot_be_put_at_rest_there_says_so():
    with pytest.warns(ModelWarning, match="reflux, so the test begins with a drift"):
        design_test({"reflux": 0.1}, 100, nominal={"reflux": 3}, plant=wood_berry().step_response(1))
