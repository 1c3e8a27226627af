"""The results of the source papers, run again."""

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..controllers import DMC, LDMC, PID
from ..framework import ModelWarning, Plant, Run, Scenario, Transfer, simulate
from ..framework.signals import Array, names
from ..plants import evaporator, furnace, identified_tank, kiln, single_loop

if TYPE_CHECKING:
    import pandas as pd

WITHIN = 0.03  # a figure agrees if it is this near, or within one unit of its last printed digit


class Row(NamedTuple):
    case: str
    quantity: str
    published: str
    obtained: float
    reproduced: bool
    remark: str = ""


def reproduce() -> "pd.DataFrame":
    """Run the cases of the source papers again, and set our figures beside theirs.

    A figure counts as reproduced within 3 %, or within one unit of its last printed digit.

    Returns
    -------
    DataFrame
        A row for each published result: `case`, `quantity`, `published` (as printed), `obtained` (in the paper's
        unit), `reproduced`, and a `remark` on why it differs.

    Examples
    --------
    >>> table = reproduce()
    >>> differing = table[~table["reproduced"]]
    """
    import pandas as pd

    return pd.DataFrame([*_first_order(), *_kiln(), *_evaporator(), *_furnace(), *_tank(), *_tank_robustness()])


def _figure(case: str, quantity: str, published: str, obtained: float, if_not: str = "", within: float = WITHIN) -> Row:
    """`published` is as printed, so that it shows its last digit. `if_not` is the remark if the two disagree."""
    decimals = len(published.partition(".")[2])
    digit = 10.0**-decimals
    miss = abs(obtained - float(published))
    agrees = bool(miss <= max(within * abs(float(published)), digit))
    return Row(case, quantity, published, float(obtained), agrees, "" if agrees else if_not)


def _first_order() -> Iterator[Row]:
    case = "Lim, Appendix H: first-order example"
    plant = Plant.from_transfer([Transfer("u", "y", 1, [10])])
    model = plant.step_response(1, model_horizon=40)
    controller = DMC(model, prediction_horizon=10, control_horizon=3, move_weights=0.25)
    outputs = simulate(plant, controller, Scenario(15, setpoints=[(0, {"y": 1})])).outputs[:, 0]
    # These entries of the listing are legible in the scan.
    for k, text in {3: "0.22848", 6: "0.12592", 7: "0.09802", 8: "0.07278", 10: "0.02927"}.items():
        yield _figure(case, f"gain, entry {k}", text, controller.gain.to_numpy()[0, k - 1], within=0)
    for k, text in {9: "1.005", 10: "1.015", 11: "1.018", 12: "1.017", 13: "1.014", 14: "1.011"}.items():
        yield _figure(case, f"output, {k} samples after the step", text, outputs[k], within=0)
    controller = DMC(single_loop().step_response(1), prediction_horizon=10, control_horizon=1, move_weights=5)
    yield _figure("Lim, 7.2: system 1", "first move", "0.6635", controller.step({"y": 0}, {"y": 1}).inputs["u"])


class KilnCase(NamedTuple):
    """A row of Lim's Table 7.2. Times are in minutes, and `errors` are those of BZ, BE and OX."""

    kind: type[DMC] | type[LDMC]
    dt: int
    duration: int
    tuning: dict[str, Any]
    errors: str
    remark: str = ""


def _kiln() -> Iterator[Row]:
    setpoints = {"BZ": -24, "BE": -8, "OX": -0.95}
    shared: dict[str, Any] = {"prediction_horizon": 5, "control_horizon": 3, "output_weights": {"OX": 10}}
    fast_dmc = {"move_weights": {"KF": 0.0025, "BF": 0.0025, "FS": 0.025}}
    slow_dmc = {"move_weights": {"KF": 0.006, "BF": 0.005, "FS": 0.075}}
    ldmc = {"move_weights": 0.01, "move_limits": {"KF": 225, "BF": 120, "FS": 25}}
    cases = [
        KilnCase(DMC, 2, 720, fast_dmc, "0.483 0.242 0.172"),
        KilnCase(LDMC, 2, 720, ldmc, "0.493 0.169 0.012"),
        KilnCase(DMC, 10, 1440, slow_dmc, "0.105 0.046 0.025", "cause unknown"),
        KilnCase(LDMC, 10, 1440, ldmc, "0.093 0.027 0.002"),
        KilnCase(LDMC, 60, 1440, ldmc, "0.039 0.020 0.002", "contradicts the row's own total of 0.052"),
    ]
    for case in cases:
        controller = case.kind(kiln().step_response(case.dt, model_horizon=400), **shared, **case.tuning)
        run = simulate(kiln(), controller, Scenario(case.duration, setpoints=[(0, setpoints)]))
        errors = np.abs(run.outputs[:-1] - list(setpoints.values())).sum(axis=0) / case.duration
        for name, published, error in zip(setpoints, case.errors.split(), errors, strict=True):
            quantity = f"{case.kind.__name__}, dt = {case.dt}: error of {name}"
            yield _figure("Lim, Table 7.2: kiln", quantity, published, error, case.remark)


def _evaporator() -> Iterator[Row]:
    """Lim shows these as plots, so his statements are checked. Values are relative to the nominal ones.

    Each bound is our reading of his words, which stand beside it.
    """
    case = "Lim, 7.3.2: evaporator"
    plant = evaporator()
    nominal = np.array([y.nominal for y in plant.outputs])
    concentration = names(plant.outputs).index("C2")
    product_flow = names(plant.outputs).index("B2")
    controlled = slice(3)  # C2, W1 and W2
    servo = Scenario(15000, setpoints=[(0, {"C2": 1.2 * plant.nominal["C2"]})])
    feed_upset = Scenario(99 * 60, disturbances=[(0, {"F": 1.2 * plant.nominal["F"]})])
    lims_horizons = {**{y.name: 100 for y in plant.outputs}, "S->C2": 150, "W1_sp->C2": 150}

    def run(scenario: Scenario, model_horizon: int | Mapping[str, int] = lims_horizons, **tuning: Any) -> Run:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # the truncation is Lim's
            model = plant.step_response(60, model_horizon=model_horizon)
        given = {"prediction_horizon": 10, "control_horizon": 1, "move_weights": 0, **tuning}
        return simulate(plant, DMC(model, **given), scenario)

    def servo_outputs(move_weight: float) -> Array:
        return np.asarray(run(servo, move_weights=move_weight).trace.outputs / nominal)

    def bump(model_horizon: int | Mapping[str, int]) -> float:
        """How far C2 strays from its course under a model that has settled."""
        difference = run(servo, model_horizon).outputs - run(servo, 600).outputs
        return float(np.abs(difference)[:, concentration].max() / nominal[concentration])

    def upset_error(**tuning: Any) -> float:
        return float(np.abs(run(feed_upset, **tuning).outputs / nominal - 1)[:, controlled].sum())

    lowest = servo_outputs(0)[:, product_flow].min()
    yield Row(case, "no move weight: lowest product flow", "negative", lowest, lowest < 0)

    weighted = servo_outputs(1)
    lowest = weighted[:, product_flow].min()
    overshoot = (weighted[:, concentration].max() - 1.2) / 0.2
    yield Row(case, "move weight 1: lowest product flow", "positive", lowest, lowest > 0)
    yield Row(case, "move weight 1: overshoot of C2", "small", overshoot, 0 < overshoot < 0.1)

    short = bump(80)
    long = bump(lims_horizons)
    yield Row(case, "N = 80: bump in C2", "clear", short, short > 0.01)
    yield Row(case, "N = 100 and 150: bump in C2", "none to see", long, long < 0.005)

    ratio = upset_error(feedforward=["F"]) / upset_error()
    yield Row(case, "feed upset: error with over without feedforward", "far below 1", ratio, ratio < 0.2)


def _furnace() -> Iterator[Row]:
    case = "Cutler, 1976: move suppression"
    totals = []
    for factor, published in ((1, "37.57"), (1.005, "4.91"), (1.01, "3.42")):
        controller = DMC(furnace(), prediction_horizon=30, control_horizon=10, diagonal_factor=factor)
        controller.step({"outlet": 0}, {"outlet": 1})
        totals.append(np.abs(np.diff(controller.plan["fuel"], prepend=0)).sum())
        remark = "his square wave and coefficients are not given; this is a unit step on Lim's"
        yield _figure(case, f"factor {factor}: total of ten moves", published, totals[-1], remark)
    yield _figure(case, "factor 1 over factor 1.005", f"{37.57 / 4.91:.2f}", totals[0] / totals[1])


TANK = {  # ISE and IAE at 10, 50 and 66 % level
    "servo": {
        "DMC": "190.7 240.6 207.3 268.6 242.9 308.9",
        "imc": "191.5 253.3 208.8 277.8 244.1 319.3",
        "ziegler-nichols": "197.9 320 267.7 436.5 281.9 465.6",
    },
    "load": {
        "DMC": "45.71 115.2 51.79 133 59.51 151.7",
        "imc": "47.87 126.6 52.19 138.9 60.01 159.71",
        "ziegler-nichols": "49.47 160 66.91 218.2 70.46 232.8",
    },
}


def _tank() -> Iterator[Row]:
    for scenario, table in TANK.items():
        case = f"Ramesh and others: tank, {scenario}"
        for name, figures in table.items():
            label = {"imc": "IMC PI", "ziegler-nichols": "ZN PI"}.get(name, name)
            remark = "its settings are not given; ours do better" if name == "DMC" else "its rule is not stated"
            for level, (ise, iae) in zip((10, 50, 66), np.reshape(figures.split(), (3, 2)).tolist(), strict=True):
                errors = _tank_errors(level, name, scenario)
                yield _figure(case, f"{label}, {level} %: ISE", ise, errors["ise"], remark)
                yield _figure(case, f"{label}, {level} %: IAE", iae, errors["iae"], remark)


def _tank_robustness() -> Iterator[Row]:
    for level, kind, word in ((10, "gain", "gain"), (66, "gain", "gain"), (10, "lag", "time constant")):
        for factor in (0.95, 1.05):
            iae = {name: _tank_errors(level, name, "servo", **{kind: factor})["iae"] for name in TANK["servo"]}
            ratio = iae["DMC"] / min(iae["imc"], iae["ziegler-nichols"])
            quantity = f"{level} %, {word} × {factor}: IAE of DMC over the best PI"
            yield Row("Ramesh and others: tank, robustness", quantity, "below 1", ratio, ratio < 1)


def _tank_errors(level: int, name: str, scenario: str, **factors: float) -> dict[str, float]:
    """The "ise" and "iae" of DMC, or of the PI rule with this name. `factors` make the plant differ from the model."""
    scenarios = {
        "servo": Scenario(6000, setpoints=[(0, {"level": 1})]),
        "load": Scenario(6000, disturbances=[(0, {"load": 0.5})]),
    }
    model = identified_tank(level)
    tuning: dict[str, Any] = {"prediction_horizon": 30, "control_horizon": 5, "move_weights": 5}
    controller = DMC(model.step_response(10), **tuning) if name == "DMC" else PID(model, 1, rule=name)
    plant = model.adjusted(**{kind: {"inflow": factor} for kind, factor in factors.items()})
    metrics = simulate(plant, controller, scenarios[scenario]).metrics
    return {index: metrics[index]["level"] for index in ("ise", "iae")}
