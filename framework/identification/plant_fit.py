"""From a record to the fits of all its outputs, with what was found out about the record on the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..signals import Array
from .compression import Compression, find_compression
from .feedback import Loop, find_loops, moves_all_the_time
from .fitting.bends import Bend
from .fitting.choice import Settings
from .fitting.coupling import EarlierMove, with_earlier_moves, with_shared_errors, with_subspace
from .fitting.held_out import prediction
from .fitting.nonlinearity import Asymmetry, LevelEffect, Nonlinearity, Place
from .fitting.output_fit import OutputFit, fit_output
from .fitting.shapes import Shape, asymptote
from .record import SHORTEST, Record

EXACT = 99.5  # per cent. A simulation without noise has lines and repeats of its own, which its model explains.
SAME_SLOPE = 0.03  # a bend that changes by less than this share is within its own error, and needs no new fit

CLOSE_FIT = 90  # per cent. Inputs that were blurred by compression don't allow so close a fit.
RESTS = 0.3  # of the time, at the least, an input rests if it was ramped on purpose

# Of the linear model's error on data held out, at the most:
OUTPUT_BEND_LEAVES = 0.95  # skewed disturbances can pass for a bend of an output, so that must show its worth
INPUT_BEND_LEAVES = 1.15  # under drift this error is itself noisy, and can only refute a bend


@dataclass(frozen=True)
class PlantFit:
    """The `outputs` are fitted to the signals as bent by `bends`."""

    outputs: list[OutputFit]
    earlier_moves: list[EarlierMove]
    loops: list[Loop]
    is_fed_back: bool
    unseen: list[int]  # inputs under feedback whose effects the record doesn't show
    compressions: dict[Place, Compression]
    bends: dict[Place, Bend]
    asymmetries: dict[int, Asymmetry]  # by output
    level_effects: dict[int, LevelEffect]  # by output


def fit_plant(record: Record, settings: list[Settings], manipulated: int, closed_loop: bool | None) -> PlantFit:
    """The first few inputs are `manipulated`. `closed_loop` is what the user has said."""
    compressions = _compressions(record)
    loops = [] if closed_loop is False else find_loops(record, manipulated, is_known=bool(closed_loop))
    may_hide_a_loop = closed_loop is None and _may_hide_a_loop(record, manipulated, compressions)
    fitter = _Fitter(settings, compressions, is_fed_back=bool(closed_loop or loops or may_hide_a_loop))
    fits = fitter.fits_without_controllers(record, loops)

    # Compressed inputs are blurred, and that passes for any nonlinearity. A close fit shows that they did no harm.
    is_close = all(fit.held_out.fit > CLOSE_FIT for fit in fits)
    blurred = {} if is_close else {place: found for place, found in compressions.items() if not place.is_output}

    tests = _tests(fits, record, {})
    bends = {} if blurred else tests.find_bends()
    if bends:
        fits, bends = _straightened(record, fits, bends, fitter.fits)

    coupled, earlier_moves = _coupled(fits, settings[0].method)
    has_changed = any(new is not old for new, old in zip(coupled, fits, strict=True))
    if tests.bends or has_changed:
        tests = _tests(coupled, record, bends)
    outputs = [
        fit if unknowns is None else replace(fit, unknowns=unknowns)
        for fit, unknowns in zip(coupled, tests.unknowns(), strict=True)
    ]

    tested = [] if blurred else range(len(outputs))
    asymmetries = {i: found for i in tested if (found := tests.asymmetry(i))}
    level_effects = {i: effect for i in tested if (effect := tests.level_effect(i)) and i not in asymmetries}
    return PlantFit(
        outputs=outputs,
        earlier_moves=earlier_moves,
        loops=loops,
        is_fed_back=fitter.is_fed_back,
        unseen=fitter.unseen,
        compressions=fitter.compressed_outputs | blurred,
        bends=bends,
        asymmetries=asymmetries,
        level_effects=level_effects,
    )


class _Fitter:
    """Fits each output on its own, and keeps what those fits show of the record.

    Attributes
    ----------
    unseen : the inputs that are left out, since the record shows only their controllers
    compressed_outputs : those that still look compressed; one whose model explains all its readings is taken off
    """

    def __init__(self, settings: list[Settings], compressions: dict[Place, Compression], is_fed_back: bool) -> None:
        self._settings = settings
        self.is_fed_back = is_fed_back
        self.unseen: list[int] = []
        self.compressed_outputs = {place: found for place, found in compressions.items() if place.is_output}

    def fits_without_controllers(self, record: Record, loops: list[Loop]) -> list[OutputFit]:
        self.unseen = [loop.source for loop in loops if not loop.is_excited]
        fits = self.fits(record)
        inverted = [loop.source for loop in loops if _is_the_controller(fits[loop.output], loop)]
        if not inverted:
            return fits
        self.unseen += inverted
        return self.fits(record)

    def fits(self, record: Record) -> list[OutputFit]:
        return [self._fit(one_output(record, i), i) for i in range(len(self._settings))]

    def _fit(self, record: Record, output: int) -> OutputFit:
        """To the readings that are real. The `record` has this output alone."""
        given = self._settings[output]
        sources = [j for j in given.sources if j not in self.unseen]
        settings = replace(given, sources=sources, is_fed_back=self.is_fed_back)
        compression = self.compressed_outputs.get(Place(True, output))
        if compression is None:
            return fit_output(record, settings)

        has_enough = compression.stored >= 2 * SHORTEST
        stored = replace(record, y=np.where(compression.is_real, record.y, np.nan))
        fit = fit_output(stored if has_enough else record, settings)
        on_all_readings = prediction(replace(fit.problem, y=record.y[0]), fit.response, fit.response)
        if on_all_readings.fit < EXACT:
            return fit
        del self.compressed_outputs[Place(True, output)]
        return fit_output(record, settings)


def _may_hide_a_loop(record: Record, manipulated: int, compressions: dict[Place, Compression]) -> bool:
    """A compressed output no longer shows what a controller answered."""
    has_compressed_output = any(place.is_output for place in compressions)
    return has_compressed_output and any(moves_all_the_time(u) for u in record.u[:manipulated])


def _coupled(fits: list[OutputFit], method: str) -> tuple[list[OutputFit], list[EarlierMove]]:
    """The fits with what the outputs show of each other."""
    fits, earlier_moves = with_earlier_moves(fits)
    fits = with_shared_errors(fits)
    if method in ("auto", "subspace"):
        fits = with_subspace(fits, is_asked_for=method == "subspace")
    return fits, earlier_moves


def _straightened(
    record: Record, linear: list[OutputFit], bends: dict[Place, Bend], fitted: Callable[[Record], list[OutputFit]]
) -> tuple[list[OutputFit], dict[Place, Bend]]:
    """The fits to the bent signals, with those bends that prove their worth on data held out.

    The forms were chosen for a model that didn't fit, so they are chosen again.
    """
    fits = fitted(bent(record, bends))
    refined = _tests(fits, record, bends).refined_bends()
    kept = {place: bend for place, bend in refined.items() if _pays(place, bends, fits, linear)}
    if not kept:
        return linear, {}
    if all(place in kept and np.allclose(kept[place].slopes, bends[place].slopes, rtol=SAME_SLOPE) for place in bends):
        return fits, bends
    return fitted(bent(record, kept)), kept


def _pays(place: Place, bends: dict[Place, Bend], fits: list[OutputFit], linear: list[OutputFit]) -> bool:
    ratios = []
    for i, (own, other) in enumerate(zip(fits, linear, strict=True)):
        is_affected = i == place.position if place.is_output else place.position in own.pairs
        if is_affected:
            predicted = own.held_out.predicted
            if bend := bends.get(Place(True, i)):
                predicted = bend.inverse(predicted)
            measured = other.held_out.measured
            ratios.append(np.nanstd(measured - predicted) / np.nanstd(measured - other.held_out.predicted))
    most = OUTPUT_BEND_LEAVES if place.is_output else INPUT_BEND_LEAVES
    return bool(ratios) and bool(np.mean(ratios) < most)


def bent(record: Record, bends: dict[Place, Bend]) -> Record:
    if not bends:
        return record
    u = record.u.copy()
    y = record.y.copy()
    before = record.before.copy()
    for (is_output, position), bend in bends.items():
        for signals in [y] if is_output else [u, before]:
            signals[position] = bend.forward(signals[position])
    return replace(record, u=u, y=y, before=before)


def one_output(record: Record, output: int) -> Record:
    return replace(record, y=record.y[output, None])


def _compressions(record: Record) -> dict[Place, Compression]:
    """An input that is held can't be told from one that was stepped, so only its straight lines count."""
    found = {Place(True, i): own for i, y in enumerate(record.y) if (own := find_compression(y))}
    for j, u in enumerate(record.u):
        if (own := find_compression(u)) and own.is_interpolated and np.mean(np.diff(u) == 0) < RESTS:
            found[Place(False, j)] = own
    return found


def _is_the_controller(fit: OutputFit, loop: Loop) -> bool:
    """A stable loop has negative feedback. A gain of the other sign is that of the controller's inverse."""
    shape = fit.pairs.get(loop.source)
    return shape is not None and _direction(shape) != loop.sign


def _direction(shape: Shape) -> float:
    gain, slope = asymptote(shape)
    return float(np.sign(slope if shape.ramp else gain))


def _tests(fits: list[OutputFit], record: Record, bends: dict[Place, Bend]) -> Nonlinearity:
    inputs: Array = np.hstack([record.before[:, :1], record.u])
    return Nonlinearity([own.model for own in fits], inputs, [own.level for own in fits], bends)
