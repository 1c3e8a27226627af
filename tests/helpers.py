"""What several tests need."""

import contextlib
import io
from types import SimpleNamespace

import numpy as np
import pytest

from dmckit.controllers import DMC, LDMC, QDMC
from dmckit.framework import Plant, Scenario, Transfer, simulate
from dmckit.studies.commands import main


def single(*args, **keywords):
    """A plant u -> y of one transfer function."""
    return Plant.from_transfer([Transfer("u", "y", *args, **keywords)])


def dmckit(*arguments):
    """Run the command line in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as end:
        main([str(argument) for argument in arguments])
    return SimpleNamespace(status=end.value.code, out=out.getvalue(), err=err.getvalue())


def inputs_of(plant, controller, scenario):
    return simulate(plant, controller, scenario).inputs


def step_to(duration, **setpoints):
    return Scenario(duration, setpoints=[(0, setpoints)])


def toeplitz(curves, horizon, moves):
    """The textbook dynamic matrix, from curves (sample, output, input): rows by output, columns by input."""
    _, outputs, inputs = curves.shape
    matrix = np.zeros((outputs, horizon, inputs, moves))
    for k in range(horizon):
        for m in range(min(k + 1, moves)):
            matrix[:, k, :, m] = curves[k + 1 - m]
    return matrix.reshape(outputs * horizon, inputs * moves)


def controller_for(kind, plant, dt=1, model_horizon=None, **tuning):
    """Any kind of controller from a plant."""
    if kind in (DMC, QDMC, LDMC):
        return kind(plant.step_response(dt, model_horizon=model_horizon), **tuning)
    return kind(plant, dt, **tuning)
