"""A controller that the user built in do-mpc, in our simulator."""

import numpy as np
import pytest

from dmckit.controllers import DoMPC
from dmckit.framework import InputError, Plant, Scenario, simulate
from peer_do_mpc import do_mpc


def own_mpc(robust=False, highest=np.inf):
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    rate, wanted = model.set_variable("_p", "rate"), model.set_variable("_tvp", "wanted")
    model.set_rhs("x", u - rate * x**2)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.n_robust = 8, 0.2, int(robust)
    mpc.set_objective(mterm=(x - wanted) ** 2, lterm=(x - wanted) ** 2)
    mpc.set_rterm(u=0.1)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"], mpc.bounds["upper", "_x", "x"] = 0.5, 4, highest
    mpc.set_uncertainty_values(rate=np.array([1, 0.7, 1.3] if robust else [1]))
    template = mpc.get_tvp_template()
    template["_tvp", :, "wanted"] = 1.5
    mpc.set_tvp_fun(lambda _: template)
    mpc.setup()
    return Plant.from_do_mpc(model, outputs=["x"], nominal={"u": 1, "x": 1, "rate": 1}), mpc


@pytest.mark.parametrize("robust", [False, True])
def test_it_moves_as_in_do_mpcs_own_loop(robust, capfd):
    plant, mpc = own_mpc(robust)
    run = simulate(plant, DoMPC(plant, 0.2, mpc=mpc), Scenario(2))
    assert capfd.readouterr().out == ""
    _, mpc = own_mpc(robust)
    mpc.x0, mpc.u0 = np.ones(1), np.ones(1)
    mpc.set_initial_guess()
    assert run.inputs[:, 0] == pytest.approx([mpc.make_step(x).item() for x in run.outputs], abs=2e-3)
    assert run.outputs[-1] == pytest.approx(1.5, abs=0.05)


def test_setpoints_reach_its_parameters():
    plant, mpc = own_mpc()
    controller = DoMPC(plant, 0.2, mpc=mpc, setpoint_parameters={"x": "wanted"}, move_limits=0.1)
    run = simulate(plant, controller, Scenario(6, setpoints=[(0, {"x": 1.2})]))
    assert run.outputs[-1] == pytest.approx(1.2, abs=1e-3)
    assert np.abs(np.diff(run.inputs[:, 0])).max() == pytest.approx(0.1)


def test_its_failed_solves_are_reported():
    plant, mpc = own_mpc(highest=0.2)
    move = DoMPC(plant, 0.2, mpc=mpc).step({"x": 1})
    assert (move.status, move.inputs) == ("failed", {"u": 1})
    assert "Infeasible" in move.message


def test_settings_that_it_cannot_honour():
    plant, mpc = own_mpc()
    with pytest.raises(InputError, match="Drop move_weights"):
        DoMPC(plant, 0.2, mpc=mpc, move_weights=1)
    with pytest.raises(InputError, match=r"t_step is 0\.2"):
        DoMPC(plant, 1, mpc=mpc)


def test_an_estimated_load_reaches_its_parameter():
    model = do_mpc.model.Model("continuous")
    x, u, leak = model.set_variable("_x", "x"), model.set_variable("_u", "u"), model.set_variable("_tvp", "leak")
    model.set_rhs("x", u - x - leak)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = 8, 0.5
    mpc.set_objective(mterm=x**2, lterm=x**2)
    mpc.set_rterm(u=0.1)
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: template)
    mpc.setup()
    plant, scenario = Plant.from_do_mpc(model, nominal={"leak": 0}), Scenario(15, disturbances=[(0, {"leak": 1})])
    plain, estimating = (simulate(plant, DoMPC(plant, 0.5, mpc=mpc, estimate=e), scenario) for e in ([], ["leak"]))
    assert abs(plain.outputs[-1, 0]) > 0.1
    assert estimating.outputs[-1] == pytest.approx(0, abs=1e-3)
