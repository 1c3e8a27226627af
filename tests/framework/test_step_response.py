import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from dmckit.framework import InputError, ModelWarning, Simulator, StepResponse
from dmckit.plants import evaporator, spherical_tank
from helpers import single


@given(st.floats(0.5, 30), st.floats(0, 9), st.floats(0.3, 3))
def test_first_order_with_any_dead_time_is_exact(lag, delay, dt):
    curve = single(-2, [lag], delay=delay).step_response(dt)["u->y"]
    expected = -2 * (1 - np.exp(-np.maximum(np.arange(len(curve)) * dt - delay, 0) / lag))
    assert curve == pytest.approx(expected, abs=1e-8)
    assert curve[-1] == pytest.approx(-2, rel=1e-3)


@pytest.mark.parametrize(
    ("keywords", "numerator", "denominator"),
    [
        (dict(lags=[4, 4], leads=[-3]), [-3, 1], [16, 8, 1]),
        (dict(lags=[4], leads=[6]), [6, 1], [4, 1]),
        (dict(oscillations=[(2, 0.3)]), [1], [4, 1.2, 1]),
        (dict(lags=[3], integrating=True), [1], [3, 1, 0]),
    ],
)
def test_transfer_functions_match_scipy(keywords, numerator, denominator):
    model = single(1, **keywords).step_response(0.5)
    n = model.model_horizon + 50
    expected = signal.step((numerator, denominator), T=0.5 * np.arange(n + 1))[1]
    assert model["u->y"] == pytest.approx(expected[:-50], abs=1e-9)
    assert model.extended(n)[:, 0, 0] == pytest.approx(expected, abs=1e-3)


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=20))
def test_a_table_and_its_plant_agree_by_superposition(inputs):
    plant = single(2, [3, 1], leads=[-1], delay=1.4)
    model = plant.step_response(1, model_horizon=40)
    exact, table = Simulator(plant, 1), Simulator(model, 1)
    expected = np.convolve(np.diff(inputs, prepend=0), model["u->y"][1:])[: len(inputs)]
    assert [exact.step({"u": u})["y"] for u in inputs] == pytest.approx(expected, abs=1e-9)
    assert [table.step({"u": u})["y"] for u in inputs] == pytest.approx(expected, abs=1e-9)


def test_truncation_warns_and_names_a_length_that_is_enough():
    with pytest.warns(ModelWarning, match=r"truncates u->y 12% short.*Use 46 or more"):
        single(1, [10]).step_response(1, model_horizon=20)


def test_length_for_each_pair():
    model = evaporator().step_response(60, model_horizon={"W1": 70, "S->C2": 150})
    for pair, length, gain in (("S->W1", 70, model.gains[1, 0]), ("S->C2", 150, model.gains[0, 0])):
        assert model[pair][length] != pytest.approx(gain, rel=1e-12)
        assert model[pair][length + 1] == pytest.approx(gain, rel=1e-12)
    assert model["F->C2"][151] != pytest.approx(model.gains[0, 3], rel=1e-12)


def test_unstable_plant_is_refused_with_advice():
    with pytest.raises(InputError, match=r"unstable.*Use NMPC"):
        single(1, [-5]).step_response(1)


def test_step_test_too_large():
    with pytest.raises(InputError, match=r"too large. level left its physical range.*Lower step_size"):
        spherical_tank().step_response(60, step_size=8e-5)


def test_from_coefficients():
    model = StepResponse.from_coefficients({"u->y": [0.5, 1], "u->h": [1, 3, 5]}, 2, integrating=["h"])
    expected = np.array([[0, 0.5, 1, 1, 1, 1], [0, 1, 3, 5, 7, 9]])
    assert model.extended(5)[:, :, 0] == pytest.approx(expected.T, abs=1e-12)
    with pytest.raises(InputError, match="NaN"):
        StepResponse.from_coefficients({"u->y": [0.5, float("nan")]})


def test_adjusted_table_matches_adjusted_plant():
    plant, changes = single(2, [20], delay=3), dict(gain=1.5, lag=0.8, extra_delay=1.5)
    expected = plant.adjusted(**changes).step_response(1).extended(100)
    assert plant.step_response(1).adjusted(**changes).extended(100) == pytest.approx(expected, abs=1e-3)


def test_plot_has_a_curve_for_each_pair():
    model = evaporator().step_response(60)
    axes = model.plot().axes
    assert len(axes) == 5 * 6
    assert axes[0].lines[-1].get_ydata() == pytest.approx(model["S->C2"])


def test_the_curves_at_any_times():
    model = StepResponse.from_coefficients({"u->y": [1, 3, 3]}, dt=2)
    assert model.at_times([1, 3, 100]).ravel() == pytest.approx([0.5, 2, 3])
    assert model.at_times(3).ravel() == pytest.approx([2])
    with pytest.raises(InputError, match="finite"):
        model.at_times([np.nan])
