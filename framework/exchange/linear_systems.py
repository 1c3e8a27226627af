"""Plants and models to and from the linear systems of python-control and SciPy."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ..checks import InputError, check_size
from ..signals import Array, Expr, Signal, names
from ..symbolic import Symbols

if TYPE_CHECKING:
    from ..models.plant import Plant
    from ..models.step_response import StepResponse


def _matrices(system: Any) -> tuple[Array, Array, Array, Array]:
    from scipy import linalg, signal

    if isinstance(system, signal.lti | signal.dlti):
        system = system.to_ss()
    if all(hasattr(system, letter) for letter in "ABCD"):
        a, b, c, d = (np.array(getattr(system, letter), dtype=float) for letter in "ABCD")
        return a, b, c, d
    if not hasattr(system, "num") or not hasattr(system, "ninputs"):
        raise InputError(f"Plant.from_system takes a linear system of python-control or SciPy, not {system!r}.")
    # Pair by pair, because python-control needs Slycot for a matrix of transfer functions.
    ny, nu = system.noutputs, system.ninputs
    parts, d = [], np.zeros((ny, nu))
    for i, j in np.ndindex(ny, nu):
        top, bottom = np.trim_zeros(system.num[i][j], "f"), np.trim_zeros(system.den[i][j], "f")
        if len(top) > len(bottom):
            raise InputError("A transfer function has more zeros than poles, which no plant can do. Add a small lag.")
        if len(top) and len(bottom) == 1:
            d[i, j] = top[0] / bottom[0]
        elif len(top):
            a, b, c, jump = signal.tf2ss(top / np.abs(top).max(), bottom)
            d[i, j], size = jump.item() * np.abs(top).max(), np.abs(c).max() or 1.0
            parts.append((a, b * size * np.abs(top).max() * np.eye(nu)[[j]], np.eye(ny)[:, [i]] * c / size))
    a = linalg.block_diag(np.zeros((0, 0)), *(part[0] for part in parts))
    return a, np.vstack([np.zeros((0, nu)), *(p[1] for p in parts)]), np.hstack([d[:, :0], *(p[2] for p in parts)]), d


def plant_arguments(
    system: Any, inputs: Sequence[Signal | str] | None, outputs: Sequence[Signal | str] | None
) -> tuple[Any, list[str], list[Signal], list[Signal], bool | float]:
    """Equations, states, sources, outputs and the discrete step of a linear system."""
    a, b, c, d = _matrices(system)

    def signals(given: Any, kind: str, letter: str, n: int) -> list[Signal]:
        plain = [letter] if n == 1 else [f"{letter}{i + 1}" for i in range(n)]
        labels = getattr(system, f"{kind}_labels", plain)
        listed = given if given is not None else plain if labels[0] == f"{letter}[0]" else labels
        if isinstance(listed, str) or len(listed) != n:
            raise InputError(f"The system has {n} {kind}s, so {kind}s must be a list of {n} names or signals.")
        return [item if isinstance(item, Signal) else Signal(item) for item in listed]

    sources, measured = signals(inputs, "input", "u", d.shape[1]), signals(outputs, "output", "y", d.shape[0])
    states = [f"state[{i}]" for i in range(len(a))]

    def equations(v: Symbols) -> dict[str, Expr]:
        both = ca.vertcat(*(v[name] for name in states), *(v[u.name] - u.nominal for u in sources))
        values = ca.sparsify(ca.DM(np.block([[a, b], [c, d]]))) @ both
        offsets = [0.0] * len(states) + [y.nominal for y in measured]
        return {name: values[i] + offsets[i] for i, name in enumerate(states + names(measured))}

    return equations, states, sources, measured, system.dt or False


def of_plant(plant: "Plant") -> tuple[tuple[Array, ...], bool | float]:
    """A, B, C and D, and the discrete step."""
    if not plant.equations.is_linear and not plant.equations.algebraic:
        raise InputError("The plant is nonlinear, so no linear system equals it. Its Jacobians are plant.linearise().")
    if plant.equations.algebraic:
        raise InputError("The plant has algebraic states. plant.linearise() gives its Jacobians without them.")
    if plant.equations.delays.any():
        raise InputError("A linear system has no exact dead time. Convert plant.sampled(dt), which holds it as states.")
    linear = plant.linearise()
    return (linear.a, linear.b, linear.c, linear.d), plant.equations.discrete


def of_model(model: "StepResponse") -> tuple[tuple[Array, ...], bool | float]:
    """The same for a table. The states are what is still to come of each output, sample by sample."""
    n, (ny, nu) = model.model_horizon + 2, model.gains.shape
    check_size((n * ny) ** 2, "The linear system", "Raise dt, or lower model_horizon.")
    a, changes = np.eye(n * ny, k=ny), np.diff(model.extended(n), axis=0)
    a[-ny:, -ny:] = np.diag(model.slopes.any(axis=1))
    return (a, changes.reshape(-1, nu), np.eye(ny, n * ny), np.array(model.curves[0])), model.dt


def to_control(owner: Any, matrices: tuple[Array, ...], step: bool | float) -> Any:
    try:
        import control
    except ImportError:
        raise InputError("python-control isn't installed. Run: pip install 'dmckit[control]'") from None
    inputs, outputs = names(owner.inputs + owner.disturbances), names(owner.outputs)
    return control.ss(*matrices, step or 0, inputs=inputs, outputs=outputs)


def to_scipy(matrices: tuple[Array, ...], step: bool | float) -> Any:
    from scipy.signal import StateSpace

    return StateSpace(*matrices, dt=step) if step else StateSpace(*matrices)
