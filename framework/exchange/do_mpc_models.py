"""Plants to and from do-mpc's Model."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ..checks import InputError, ModelWarning, check_names, name_list, number
from ..signals import Expr, Signal, as_signals, names
from ..symbolic import Symbols, pick

if TYPE_CHECKING:
    from ..models.plant import Plant


@contextmanager
def quiet_do_mpc() -> Iterator[Any]:
    """Gives the module, which is slow to load. It warns about extras that we don't use, and about its use of NumPy."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="do_mpc|casadi")
        import do_mpc

        yield do_mpc


def _entries(struct: Any) -> dict[str, list[str]]:
    """The names of each variable's numbers: its own, or "name[0]", "name[1]", … by column."""
    counts = {key: struct[key].numel() for key in struct.keys()}  # noqa: SIM118
    return {key: [key] if n == 1 else [f"{key}[{i}]" for i in range(n)] for key, n in counts.items() if n}


def entry_names(struct: Any) -> list[str]:
    return [name for own in _entries(struct).values() for name in own]


def plant_arguments(
    model: Any, outputs: Sequence[str] | None, nominal: Mapping[str, Any], disturbances: Sequence[str], signals: Any
) -> dict[str, Any]:
    """What `Plant` takes, from a do-mpc model."""
    if not hasattr(model, "model_type") or not model.flags["setup"]:
        raise InputError("Plant.from_do_mpc takes a do_mpc.model.Model on which setup() has been called.")
    own = {kind: entry_names(getattr(model, kind)) for kind in ("x", "u", "z", "tvp", "p", "aux", "y")}
    vectors = {key: parts for kind in ("y", *own) for key, parts in _entries(getattr(model, kind)).items()}
    vectors.pop("default", None)
    known = dict.fromkeys([*vectors, *(name for parts in vectors.values() for name in parts)])

    def spread(given: Any, where: str) -> list[str]:
        return [part for name in name_list(given, known, "variable", where) for part in vectors.get(name, [name])]

    values: dict[str, float] = {}
    check_names(nominal, known, "variable", "nominal")
    for name, value in nominal.items():
        parts, given = vectors.get(name, [name]), np.ravel(np.array(value), order="F").tolist()
        if len(given) not in (1, len(parts)):
            raise InputError(f"nominal: {name} has {len(parts)} entries, but {len(given)} values are given.")
        values |= {part: number(given[i % len(given)], f"nominal: {part}") for i, part in enumerate(parts)}
    described = {signal.name: signal for signal in as_signals(signals, "signals")}
    check_names(described, known, "variable", "signals")

    def described_as(listed: Sequence[str]) -> list[Signal]:
        found = [described.get(name, Signal(name)) for name in listed]
        return [replace(signal, nominal=values.get(signal.name, signal.nominal)) for signal in found]

    loads = spread(disturbances, "disturbances")
    check_names(loads, own["u"] + own["p"] + own["tvp"], "input or parameter", "disturbances")
    measured = own["x"] if outputs is None else spread(outputs, "outputs")
    variables = [name for kind in ("x", "z", "u", "tvp", "p") for name in own[kind]]
    check_names(measured, [n for n in known if n not in variables or n in own["x"] + own["z"]], "output", "outputs")

    def equations(v: Symbols) -> dict[str, Expr]:
        given = [ca.vertcat(ca.SX(0, 1), *(v[name] for name in own[kind])) for kind in ("x", "u", "z", "tvp", "p")]
        try:
            parts = [model._meas_fun(*given, 0), model._aux_expression_fun(*given)]
            parts += [model._rhs_fun(*given, 0), model._alg_fun(*given, 0)]
        except RuntimeError:
            raise InputError("The model calls a function that has no SX form, such as an interpolant.") from None
        found = dict(zip(own["y"] + own["aux"] + own["x"] + own["z"], ca.vertsplit(ca.vertcat(*parts)), strict=True))
        result = {name: found[name] for name in own["x"] + own["z"] + measured}
        for name in own["p"] + own["tvp"]:
            if name not in values | described and ca.depends_on(ca.vertcat(*result.values()), v[name]):
                if name in own["p"]:
                    raise InputError(f"The parameter {name} has no value. Give it in `nominal`.")
                warnings.warn(f"{name} has no value in `nominal`, so it is taken as 0.", ModelWarning, stacklevel=4)
        return result

    return {
        "equations": equations,
        "states": described_as(own["x"]),
        "algebraic": described_as(own["z"]),
        "inputs": described_as([name for name in own["u"] if name not in loads]),
        "disturbances": described_as(list(dict.fromkeys(own["tvp"] + loads))),
        "parameters": described_as([name for name in own["p"] if name not in loads]),
        "outputs": described_as(measured),
        "discrete": model.model_type == "discrete",
    }


def to_model(plant: "Plant", parameters: Sequence[str]) -> Any:
    equations, n = plant.equations, plant.equations.differential
    if equations.delays.any():
        raise InputError("do-mpc has no dead time. Convert plant.sampled(dt), which holds it as extra states.")
    free = name_list(parameters, names(plant.parameters), "parameter", "parameters")
    with quiet_do_mpc() as do_mpc:
        model = do_mpc.model.Model("discrete" if equations.discrete else "continuous")

    def declare(kind: str, signals: Sequence[Signal]) -> list[Expr]:
        return [model.set_variable(kind, signal.name) for signal in signals]

    x = ca.vertcat(*declare("_x", plant.states[:n]), *declare("_z", plant.states[n:]))
    sources = ca.vertcat(*declare("_u", plant.inputs), *declare("_tvp", plant.disturbances))
    p = ca.vertcat(*(declare("_p", [s])[0] if s.name in free else s.nominal for s in plant.parameters))
    rates, outputs = plant._function(x, pick(sources, equations.sources), p)
    for i, state in enumerate(plant.states):
        if i < n:
            model.set_rhs(state.name, rates[i] + x[i] if equations.discrete else rates[i])
        else:
            model.set_alg(state.name, rates[i])
    for i, output in enumerate(plant.outputs):
        if output.name not in names(plant.states):
            model.set_expression(output.name, outputs[i])
    with quiet_do_mpc():
        model.setup()
    return model
