"""What the search may change on each rung."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...controllers import Controller, Schedule
from ...controllers.base.settings import times
from ...framework.checks import InputError
from ...framework.models.plant import Plant
from ...framework.signals import Array
from ..reviews.points import is_nonlinear, is_steady
from ..tuning.contest import horizons_of
from . import curves
from .designs import FEEDBACK, Design, Workshop

MOVES = (1, 2, 3, 5, 8, 12)  # the control horizons that are tried
LONGER = 1.6  # a step of the prediction horizon, past the dead time
LONGEST = 4  # times the study's prediction horizon
SMOOTHER = 2.5  # a step of a time constant or a noise ratio
BALANCE = 6  # a step of one input's move weight against the others'
LONGER_INTEGRAL = (3, 9)  # times the rule's integral times
MOST_BALANCED = 4  # inputs; with more, those steps would take the whole search
NEAREST = 3  # model points that count as neighbours
DRAWN_HORIZONS = (-4, 1.5)  # steps from the study's horizon: mostly down, since the default covers a whole response
DRAWN_NOISE_RATIOS = 2  # steps to either side of 1

# About the defaults, from which the steps begin where the study has no value.
FEEDBACK_SAMPLES = 4
FEEDBACK_NOISE_RATIO = 3

FEEDBACK_KINDS = ("constant", "filter", "forecast", "observer", "kalman")


class NotApplicable(InputError):
    """A rung that can't be used, or would only repeat another. The message is a whole sentence."""


@dataclass
class Space:
    """`variants` are the rung's own models: a design for each point, set of transforms or schedule."""

    rung: str
    variants: list[Design]
    longest_horizon: int = 0
    places: list[Array] = field(default_factory=list)  # of the variants' models, if they can be near to each other

    def around(self, design: Design, controller: Controller) -> Iterator[Design]:
        """The designs that differ from this one by a step in one setting. `controller` is its own, unweighted."""
        if self.rung == "PID":
            yield from _other_pid(design, controller)
            return
        yield from self._other_models(design)
        if controller.goals.estimates:  # its horizons come from a simpler rung, so the estimator has more to give
            yield from _other_estimators(design, controller)
        if "prediction_horizon" in controller.open_settings():
            yield from self._other_horizons(design, controller)
        if not controller.goals.estimates:
            yield from _other_feedback(design, controller)
        yield from _other_balances(design, controller)

    def with_model(self, design: Design, variant: Design) -> Design:
        return replace(design, at=variant.at, schedule=variant.schedule).changed(**variant.settings)

    def _other_models(self, design: Design) -> Iterator[Design]:
        variants = self.variants
        if self.places:
            here = self.places[[variant.at for variant in variants].index(design.at)]
            order = np.argsort([np.linalg.norm(place - here) for place in self.places], kind="stable")
            variants = [variants[i] for i in order[1 : NEAREST + 1]]
        return (self.with_model(design, variant) for variant in variants)

    def _other_horizons(self, design: Design, controller: Controller) -> Iterator[Design]:
        horizon, moves = horizons_of(controller).values()
        wait = _dead_samples(controller)
        for factor in (1 / LONGER, LONGER):
            other = wait + round((horizon - wait) * factor)
            if other != horizon and wait < other <= self.longest_horizon:
                yield design.changed(prediction_horizon=other, control_horizon=min(moves, other), move_blocks=None)
        fewer = [count for count in MOVES if count < moves][-1:]
        more = [count for count in MOVES if moves < count <= horizon][:1]
        for count in fewer + more:
            yield design.changed(prediction_horizon=horizon, control_horizon=count, move_blocks=None)

    def drawn(self, controller: Controller, random: np.random.Generator) -> Design:
        """A design at random. `controller` is that of the first variant."""
        design = self.variants[random.integers(len(self.variants))]
        if "prediction_horizon" in controller.open_settings():
            wait = _dead_samples(controller)
            past_wait = horizons_of(controller)["prediction_horizon"] - wait
            factor = LONGER ** random.uniform(*DRAWN_HORIZONS)
            horizon = wait + max(round(past_wait * factor), 1)
            moves = min(int(random.choice(MOVES[:-1])), horizon)
            design = design.changed(prediction_horizon=horizon, control_horizon=moves, move_blocks=None)
        if controller.goals.estimates:
            steps = int(random.integers(-DRAWN_NOISE_RATIOS, DRAWN_NOISE_RATIOS + 1))
            return design.changed(noise_ratio=SMOOTHER**steps)
        return _with_feedback(design, str(random.choice(FEEDBACK_KINDS)))

    def drop(self, variant: Design) -> None:
        i = self.variants.index(variant)
        del self.variants[i]
        if self.places:
            del self.places[i]


def _dead_samples(controller: Controller) -> int:
    """Those of its horizon before the last output begins to respond."""
    horizon = horizons_of(controller)["prediction_horizon"]
    return min(controller.describe().longest_wait, horizon) - 1


def _with_feedback(design: Design, kind: str) -> Design:
    """The settings of the former kind don't go with it."""
    return design.changed(**dict.fromkeys(FEEDBACK)).changed(feedback=kind)


def _rounded(value: float, digits: int = 4) -> float:
    """So that the study file of the choice is easy to read."""
    return float(f"{value:.{digits}g}")


def _both_ways(design: Design, name: str, value: object) -> Iterator[Design]:
    if isinstance(value, int | float) and value > 0:
        for other in (value / SMOOTHER, value * SMOOTHER):
            yield design.changed(**{name: _rounded(other, digits=3)})


def _other_feedback(design: Design, controller: Controller) -> Iterator[Design]:
    settings = controller.settings
    kind = settings.get("feedback", "constant")
    if kind in ("filter", "observer"):
        yield from _both_ways(design, "feedback_time", settings.get("feedback_time", FEEDBACK_SAMPLES * controller.dt))
    if kind == "kalman":
        yield from _both_ways(design, "noise_ratio", settings.get("noise_ratio", FEEDBACK_NOISE_RATIO))
    if kind in ("forecast", "observer", "kalman"):
        lag = controller.describe().horizon * controller.dt / 2
        yield from _both_ways(design, "load_time", settings.get("load_time", lag))
    for other in FEEDBACK_KINDS:
        if other != kind:
            yield _with_feedback(design, other)


def _other_estimators(design: Design, controller: Controller) -> Iterator[Design]:
    settings = controller.settings
    if not callable(settings.get("estimator")):
        yield from _both_ways(design, "noise_ratio", settings.get("noise_ratio", 1))
    for errors in ("rates", "outputs"):
        if errors != settings.get("disturbance_model"):
            yield design.changed(disturbance_model=errors)


def _other_balances(design: Design, controller: Controller) -> Iterator[Design]:
    given = controller.settings.get("move_weights")
    varies = isinstance(given, Mapping) and any(isinstance(value, list) for value in given.values())
    weights = controller.tuning["move_weights"]
    if varies or "diagonal_factor" in controller.settings or not 1 < len(weights) <= MOST_BALANCED:
        return
    stepped = list(weights)
    if len(stepped) == 2:  # one up is the other down
        del stepped[0]
    for name in stepped:
        for factor in (1 / BALANCE, BALANCE):
            yield design.changed(move_weights=weights | {name: _rounded(weights[name] * factor)})


def _other_pid(design: Design, controller: Controller) -> Iterator[Design]:
    tuning = controller.tuning
    for name in ("integral_times", "proportional_gains"):
        values = tuning[name]
        if name == "proportional_gains" and len(values) < 2:  # a lone gain has no other to be balanced against
            continue
        for loop in list(values)[:MOST_BALANCED]:
            for factor in (1 / LONGER, LONGER):
                stepped = values | {loop: _rounded(values[loop] * factor)}
                yield design.changed(**tuning).changed(**{name: stepped})


def space_of(rung: str, workshop: Workshop) -> Space:
    """Raises NotApplicable."""
    _check_kind(rung, workshop)
    space = _with_variants(rung, workshop)

    errors = []
    for variant in list(space.variants):
        try:
            horizon = workshop.unweighted(variant).describe().horizon
        except InputError as error:
            errors.append(str(error))
            space.drop(variant)
        else:
            space.longest_horizon = max(space.longest_horizon, LONGEST * horizon)
    if not space.variants:
        raise NotApplicable(errors[0])
    if rung == "PID":
        space.variants += _with_longer_integral_times(space.variants[0], workshop)
    return space


def _with_longer_integral_times(design: Design, workshop: Workshop) -> list[Design]:
    """A lower gain alone can't damp a loop on a level."""
    tuning = workshop.unweighted(design).tuning
    longer = (times(tuning["integral_times"], factor) for factor in LONGER_INTEGRAL)
    return [design.changed(**tuning | {"integral_times": own}) for own in longer]


def _check_kind(rung: str, workshop: Workshop) -> None:
    model = workshop.model
    if rung not in ("PID", "QDMC") and not isinstance(model, Plant):
        raise NotApplicable("It needs equations, and the model is a table of step responses.")
    if rung in ("transformed", "scheduled", "UDMC", "NMPC") and not is_nonlinear(model):
        repeated = "LinearMPC" if rung == "NMPC" else "QDMC"
        raise NotApplicable(f"The plant is linear, so it would only repeat {repeated}.")
    if rung in ("transformed", "scheduled") and not is_steady(model):
        raise NotApplicable("The plant has steady=False, so it has no steady-state curves.")


def _with_variants(rung: str, workshop: Workshop) -> Space:
    model = workshop.model
    if rung == "PID":
        return Space(rung, [Design(rung), *workshop.own_designs(rung)])
    has_other_points = isinstance(model, Plant) and is_nonlinear(model) and model.steady
    if rung in ("UDMC", "NMPC") or not has_other_points:
        return Space(rung, [Design(rung)])
    assert isinstance(model, Plant)
    if rung == "transformed":
        return Space(rung, _transformed(model, workshop))

    points = curves.model_points(model, workshop.study.scenario, workshop.leader.goals)
    local_plants = [plant for plant in map(workshop.plant_at, points) if isinstance(plant, Plant)]
    if rung == "scheduled":
        return Space(rung, _scheduled(model, local_plants, workshop))
    variants = [Design(rung)] + [Design(rung, at=point) for point in points]
    return Space(rung, variants, places=[_place(plant, model) for plant in [model, *local_plants]])


def _place(plant: Plant, model: Plant) -> Array:
    """Its operating point, in the sizes of the model's signals."""
    return np.array([plant.nominal[signal.name] / signal.size for signal in model.inputs + model.outputs])


def _transformed(model: Plant, workshop: Workshop) -> list[Design]:
    """With the study's own transforms, and those of the steady-state curves."""
    if model.dynamics.linearisation.is_unstable:  # building this design then says why it doesn't apply
        return [Design("transformed")]
    given = [controller.settings.get("transforms") for controller in workshop.study.controllers.values()]
    choices = [*filter(None, given), *curves.transforms(model, workshop.leader.goals)]
    if not choices:
        raise NotApplicable("No steady-state curve both bends and keeps its direction inside the limits.")
    return [Design("transformed", settings={"transforms": transforms}) for transforms in choices]


def _scheduled(model: Plant, local_plants: list[Plant], workshop: Workshop) -> list[Design]:
    """With the study's own schedules, and those along the scenario."""
    sources = [controller.describe().source for controller in workshop.study.controllers.values()]
    given = [(source.signal, tuple(source.models)) for source in sources if isinstance(source, Schedule)]
    choices = given + curves.schedules(model, local_plants, workshop.leader.goals)
    if not choices:
        raise NotApplicable("The scenario has no second steady state that is stable and inside the limits.")
    return [Design("scheduled", schedule=schedule) for schedule in choices]
