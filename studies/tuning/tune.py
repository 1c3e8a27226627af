"""`tune`: the best settings that a study leaves open."""

import copy
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from ...controllers import Controller
from ...framework.checks import InputError, ModelWarning, name_list, number
from ...framework.files import FilePath, write_csv
from ...framework.simulation.loop import Progress
from ..files.schema import Table
from ..files.study import Study
from ..given import Result, check_study
from ..output import output_folder
from ..reports.tuning import TuningData, plot_tuning, stage_table, tuning_page
from ..reviews.margins import WELL_DAMPED
from ..sweeps.cases import DEFAULT_ERROR, relative_error
from ..sweeps.long_jobs import planned_steps, prepare
from .robustness import Robustness
from .search import Candidate, Search
from .search_space import FIXED_BY, SearchSpace
from .trade_off import factor_of
from .trials import Rig, calmer

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FACTORS = [factor_of(rung) for rung in range(-2, 5)]  # on the move weights of a curve: from 0.1 to 100
RUNS_IN_A_SEARCH = 80  # about as many as a nonlinear controller takes, with those on the wrong plants
NO_MOVEMENT = 1e-9  # in units of the inputs' scales; less is rounding
HARDLY_MOVES = 1e-3  # of the rule's movement
Stages = dict[str, Candidate]  # "given", and if there was something to tune, "rule" and "tuned"


class TunedStudy(Result):
    """The result of `tune`.

    Attributes
    ----------
    study : Study
        The same study with the tuned settings.
    settings : dict
        The settings that were chosen, by controller.
    table : DataFrame
        A row for each controller and `stage` ("given", "rule", "tuned"): `total_iae`, `total_ise`, `movement`, the
        worst `peak_sensitivity` and `ringing` under the errors, whether it is `robust`, and any `failure`.
    curves : DataFrame
        The same figures with the move weights times each `factor`: Lim's plot of error against movement.
    notes : list of str
        What was assumed or left out, or looks doubtful.

    Examples
    --------
    >>> from dmckit.studies import load_study
    >>> tuned = tune(load_study("inverse-response"), free=["move_weights"])
    >>> result = tuned.study.run()
    """

    def __init__(
        self, study: Study, stages: dict[str, Stages], curves: dict[str, dict[float, Candidate]], aims: dict[str, float]
    ) -> None:
        self.study = study
        self._stages = stages
        self._aims = aims
        self.notes = list(study.notes)
        for name, controller in study.controllers.items():
            if not controller.open_settings():
                self.notes.append(f"{name} can't be tuned: it has no open_settings().")
        self.settings = {name: own["tuned"].settings if "tuned" in own else {} for name, own in stages.items()}
        self.table = _table(stages, "stage")
        self.curves = _table(curves, "factor")

    @property
    def finding(self) -> list[str]:
        """What tuning did for each controller, and any aim that it missed."""
        sentences = []
        for name, stages in self._stages.items():
            sentences += self._outcome(name, stages)
        if all(stages.get("tuned", stages["given"]).robust for stages in self._stages.values()):
            sentences.append(f"Each loop stays stable and well damped under {self._model_errors()}.")
        if any(own.open_settings() and not self.settings[name] for name, own in self.study.controllers.items()):
            sentences.append("To tune a setting that the study gives, delete it there or name it in `free` (--free).")
        return sentences

    def _outcome(self, name: str, stages: Stages) -> list[str]:
        """The sentences on one controller."""
        given = stages["given"]
        chosen = stages.get("tuned", given)
        trial = chosen.trial
        if trial.failure:
            return [f"{name} has no setting left open, and fails: {trial.failure}"]

        figures = f"a total error (weighted IAE) of {trial.error:.4g} and a movement of {trial.movement:.4g}"
        if "tuned" in stages:
            sentences = [f"{name} is tuned to {figures}; as given, it {self._as_given(given)}."]
        else:
            sentences = [f"{name} has no setting left open, and keeps {figures}."]
        if trial.exceeds:
            sentences.append(f"{name} exceeds the limits of {trial.exceeds}.")

        missed = []
        if not chosen.robust:
            missed.append(f"is not well damped under {self._model_errors()} ({_damping(chosen)})")
        budget = self._aims["max_movement"]
        if trial.movement > budget:
            missed.append(f"moves more than max_movement ({budget:g})")
        if missed:
            lead = "No setting that was tried meets every aim: " if "tuned" in stages else ""
            sentences.append(f"{lead}{name} {' and '.join(missed)}.")
        return sentences

    @staticmethod
    def _as_given(given: Candidate) -> str:
        if given.trial.failure:
            return "fails"
        figures = f"has {given.trial.error:.4g} and {given.trial.movement:.4g}"
        return figures if given.robust else f"{figures}, and is not well damped"

    def _model_errors(self) -> str:
        gain = 100 * self._aims["gain_error"]
        delay = 100 * self._aims["delay_error"]
        return f"gain errors of {gain:.0f} % and dead-time errors of {delay:.0f} %"

    def plot(self) -> "Figure":
        """Draw error against movement as the move weights vary, with the chosen settings ringed.

        Examples
        --------
        >>> from dmckit.studies import load_study
        >>> tune(load_study("inverse-response")).plot().savefig("tuning.png")
        """
        return plot_tuning(self._data())

    def save(self, folder: FilePath) -> None:
        """Write the tuned study as `study.toml`, with `curves.csv` and `report.html`.

        Parameters
        ----------
        folder : path
            It is made if it doesn't exist. If writing fails, the files that were there stay whole.

        Examples
        --------
        >>> from dmckit.studies import load_study
        >>> tune(load_study("inverse-response")).save("results")
        """
        with output_folder(folder) as scratch:
            self.study.save(scratch / "study.toml", home=folder)
            write_csv(scratch / "curves.csv", self.curves)
            runs = list(self.study.run().runs.values())
            tuning_page(self._data(), runs, self.finding, self.notes).save(scratch / "report.html")

    def _shown(self) -> "pd.DataFrame":
        return stage_table(self.table)

    def _data(self) -> TuningData:
        return TuningData(
            title=self.study.title,
            time_unit=self.study.plant.time_unit,
            settings=self.settings,
            stages=self.table,
            curves=self.curves,
            max_movement=self._aims["max_movement"],
        )


def tune(
    study: Study,
    *,
    gain_error: float = DEFAULT_ERROR,
    delay_error: float = DEFAULT_ERROR,
    max_movement: float | None = None,
    free: Collection[str] = (),
    progress: Progress | None = None,
) -> TunedStudy:
    """Find the horizons, move weights and PI settings with the least total IAE on the study's scenario.

    The search starts from Shridhar and Cooper's rule, or IMC's for PID. Settings that the study gives stay as they are.

    Parameters
    ----------
    study : Study
        Each of its controllers is tuned.
    gain_error, delay_error : float, default 0.15
        The loop must stay stable and well damped when the plant's gains and dead times are off by these fractions.
    max_movement : float, default none
        A budget for the total movement of each controller, in units of each input's scale.
    free : sequence of str
        Settings to tune although the study gives them: "prediction_horizon", "control_horizon", "move_weights",
        "proportional_gains" or "integral_times". "derivative_times" makes a PID of a PI controller.
    progress : callable, optional
        Called with a controller's name, the trials done and the trials expected.

    Returns
    -------
    TunedStudy

    Examples
    --------
    >>> from dmckit.studies import load_study
    >>> list(tune(load_study("inverse-response")).settings["PI"])
    ['proportional_gains', 'integral_times']
    """
    check_study(study)
    gain_error = relative_error(gain_error, "gain_error")
    delay_error = relative_error(delay_error, "delay_error")
    budget = math.inf if max_movement is None else number(max_movement, "max_movement", positive=True)
    own_settings = [setting for controller in study.controllers.values() for setting in controller.open_settings()]
    free = name_list(free, dict.fromkeys([*FIXED_BY, *own_settings]), "setting", "free")
    data = copy.deepcopy(study.data)
    rig = Rig.of(study, job_steps=planned_steps(study, RUNS_IN_A_SEARCH))
    notes = prepare(study, rig.job_steps).notes
    shared = data.get("tuning", {})
    _drop([shared, *data["controllers"].values()], [other for setting in free for other in FIXED_BY.get(setting, ())])

    stages: dict[str, Stages] = {}
    curves: dict[str, dict[float, Candidate]] = {}
    tell = progress or (lambda *_: None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # the study's notes have them already
        for name, controller in Study(data, study.folder, study.name).controllers.items():
            space = SearchSpace(controller, shared | data["controllers"][name], free)
            robustness = Robustness(rig, name, controller, gain_error, delay_error)
            search = Search(rig, name, space, robustness, budget, partial(tell, name))
            chosen = search.judge(study.controllers[name], {})
            stages[name] = {"given": chosen}
            if space.axes:
                ruled, chosen = search.run()
                _check(study, name, chosen, ruled)
                stages[name] |= {"rule": ruled, "tuned": chosen}
                tuned = controller.replace(**chosen.settings)
                added = {key: value for key, value in tuned.settings.items() if key not in controller.settings}
                data["controllers"][name] |= added | chosen.settings  # with the weights from guessed scales
                controller = tuned
            curves[name] = _curve(search, controller, chosen, partial(tell, f"{name}, curve"))

    _drop([shared], free)
    aims = {"gain_error": gain_error, "delay_error": delay_error, "max_movement": budget}
    tuned_study = TunedStudy(Study(data, study.folder, study.name), stages, curves, aims)
    tuned_study.notes += notes
    return tuned_study


def _curve(
    search: Search, controller: Controller, chosen: Candidate, tell: Callable[[int, int], None]
) -> dict[float, Candidate]:
    """The controller with its move weights times each factor. As it is, it has been judged already: `chosen`."""
    curve = {}
    for done, factor in enumerate(FACTORS):
        tell(done, len(FACTORS))
        curve[factor] = chosen if factor == 1 else search.judge(calmer(controller, factor), {})
    return curve


def _damping(found: Candidate) -> str:
    if found.peak_sensitivity == math.inf:
        return "it can go unstable"
    if found.peak_sensitivity > WELL_DAMPED:
        return f"its peak sensitivity reaches {found.peak_sensitivity:.4g}, above {WELL_DAMPED:g}"
    return "a run fails" if found.ringing == math.inf else f"it moves {found.ringing:.2f} times as much"


def _drop(tables: list[Table], settings: Collection[str]) -> None:
    for table in tables:
        for setting in settings:
            table.pop(setting, None)


def _check(study: Study, name: str, best: Candidate, ruled: Candidate) -> None:
    if best.trial.failure:
        raise InputError(
            f"{study.name}: [controllers.{name}] fails with every setting that was tried: {best.trial.failure} "
            "See `dmckit review`, or make the scenario milder."
        )
    if ruled.trial.movement < NO_MOVEMENT:
        raise InputError(
            f"{study.name}: [scenario] gives {name} nothing to do, so there is nothing to tune it on. "
            "Add a change of a setpoint or a disturbance."
        )
    hardly_moves = best.trial.movement < HARDLY_MOVES * ruled.trial.movement
    if hardly_moves and ruled.trial.error < 2 * best.trial.error:
        raise InputError(
            f"{study.name}: [controllers.{name}] does best when it hardly moves. "
            "See in `dmckit review` whether the setpoints are within reach, or raise duration."
        )


def _table(candidates: Mapping[str, Mapping[Any, Candidate]], key: str) -> "pd.DataFrame":
    import pandas as pd

    rows = [
        {"controller": name, key: label, "total_iae": found.trial.error, "total_ise": found.trial.total_ise}
        | {"movement": found.trial.movement, "peak_sensitivity": found.peak_sensitivity, "ringing": found.ringing}
        | {"robust": found.robust, "failure": found.trial.failure}
        for name, own in candidates.items()
        for label, found in own.items()
    ]
    return pd.DataFrame(rows)
