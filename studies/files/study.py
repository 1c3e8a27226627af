"""A study: one plant, one scenario, several controllers."""

import copy
import os
import tomllib
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from ...controllers import Controller
from ...framework.checks import InputError, ModelWarning, check_depth, nearest, number
from ...framework.display import table_html
from ...framework.files import FilePath, check_format, read_text, write_text
from ...framework.signals import names
from ...framework.simulation.loop import Progress, check_run, compare
from ...framework.simulation.results import Comparison
from ...framework.simulation.scenario import Fault, Scenario
from ...framework.simulation.simulator import Simulator
from ..bundled import bundled_path, bundled_titles
from .controllers import Model, build_controller, check_tuning, kind_of
from .plants import build_plant
from .schema import FORMAT, PlantSection, ScenarioSection, StudySection, Table, parsed
from .user_code import UserCode

MAX_BYTES = 20_000_000
MOST_NEIGHBOURS = 100  # files beside a missing one, among which a similar name is sought


class Study:
    """One plant, one scenario and several controllers: the contents of a study file, checked and built.

    Parameters
    ----------
    data : mapping
        The keys of a study file. Its times are in the plant's time unit, and its signals in engineering units.
    folder : path, default the working folder
        Where its relative paths start.
    name : str, default "study"
        Stands at the start of its error messages.

    Attributes
    ----------
    title : str
        The heading of its reports.
    dt : float
        The sample time, in the plant's time unit.
    plant : Plant or StepResponse
        What is simulated.
    model : Plant or StepResponse
        What the controllers believe. It is the plant itself, unless the study has a ``[model]``.
    scenario : Scenario
        The setpoints, disturbances, noise and faults of a run.
    controllers : dict of str to Controller
        By their names in the study.
    notes : list of str
        What was ignored, or looks doubtful.

    Examples
    --------
    >>> study = Study({
    ...     "dt": 1,
    ...     "duration": 60,
    ...     "plant": {"builtin": "single_loop"},
    ...     "scenario": {"setpoints": [{"time": 2, "y": 1}]},
    ...     "controllers": {"QDMC": {"type": "qdmc"}, "PI": {"type": "pid"}},
    ... })
    >>> list(study.controllers)
    ['QDMC', 'PI']
    """

    def __init__(self, data: Mapping[str, Any], folder: FilePath = ".", name: str = "study") -> None:
        check_depth(data, name)
        self.data = copy.deepcopy(dict(data))
        self.folder = Path(folder).resolve()
        self.name = name
        self._code = UserCode(self.folder)
        self.notes: list[str] = []
        self.controllers: dict[str, Controller] = {}
        check_format(self.data.get("format", FORMAT), FORMAT, name)
        with self._place(""):
            study = parsed(StudySection, self.data)
            self.dt = number(study.dt, "dt", positive=True)
            self._tuning = study.tuning
            duration = number(study.duration, "duration", positive=True)
            if not study.controllers:
                raise InputError('there is no controller. Add one: [controllers.NAME] with type = "qdmc".')
        with self._place("[plant]"):
            self.plant = self.model = self._build_plant(study.plant)
        if study.model is not None:
            with self._place("[model]"):
                self.model = self._build_plant(study.model)
        self.title = study.title or getattr(self.plant, "name", "") or Path(name).stem
        with self._place(""):
            _check_quotes(self.data, names(self.plant.inputs + self.plant.disturbances + self.plant.outputs))
        with self._place("[scenario]"):
            self.scenario = self._build_scenario(study.scenario, duration)
            Simulator(self.plant, self.dt, self.scenario)  # it checks the scenario against the plant
        self._build_controllers(study)

    def _build_plant(self, section: PlantSection) -> Model:
        return build_plant(section, self.folder, self._code)

    def _build_scenario(self, section: ScenarioSection, duration: float) -> Scenario:
        given = section.given
        given["faults"] = [Fault(**fault.given) for fault in section.faults]
        for key in given.keys() & {"setpoints", "disturbances"}:
            given[key] = [self._course(entry) for entry in given[key]]
        return Scenario(duration, **given)

    def _build_controllers(self, study: StudySection) -> None:
        kinds = []
        for key, own in study.controllers.items():
            with self._place(f"[controllers.{key}]"):
                kinds.append(kind_of(own, self._code))
        with self._place("[tuning]"):
            check_tuning(study.tuning, kinds)
        for key, own in study.controllers.items():
            with self._place(f"[controllers.{key}]"):
                built = build_controller(own, study.tuning, self.model, self.dt, self._code, self._build_plant)
            self.controllers[key], unused = built
            if unused:
                self.notes.append(f"{key} has no use for these settings of [tuning]: {', '.join(unused)}.")
            with self._place(""):
                check_run(self.plant, key, self.controllers[key], self.scenario)

    def _course(self, entry: Table) -> Any:
        """An entry of `setpoints` or `disturbances`, with its data file or its function found."""
        if isinstance(entry.get("file"), str):
            if "time" in entry:
                raise InputError("a file has its own times. Drop `time`, or name that column in `time_column`.")
            return entry | {"file": self.folder / entry["file"]}
        if list(entry) == ["python"]:
            return self._code.function(entry["python"])
        return entry

    def _place(self, place: str) -> AbstractContextManager[None]:
        return placed(self.name, place, self._code, self.notes)

    def run(self, progress: Progress | None = None) -> Comparison:
        """Simulate each controller on the scenario.

        Each is judged by the `output_limits` of ``[tuning]``, whether it can keep them or not.

        Parameters
        ----------
        progress : callable, optional
            Called with a controller's name, the samples done and the samples in all.

        Returns
        -------
        Comparison
            With a run for each controller.

        Examples
        --------
        >>> result = load_study("inverse-response").run()
        >>> list(result.runs)
        ['P = 12', 'P = 30', 'PI']
        """
        limits = self._tuning.get("output_limits")
        with self._place(""):
            return compare(self.plant, self.controllers, self.scenario, output_limits=limits, progress=progress)

    def changed(self, changes: Mapping[str, Any]) -> "Study":
        """Make a new study with other values. This one stays as it is.

        Parameters
        ----------
        changes : mapping of dotted key to value
            In the units of the study file. None removes a key. A number in a key picks an entry of a list, counted
            from 1, as in ``"scenario.setpoints.1.time"``.

        Returns
        -------
        Study

        Examples
        --------
        >>> longer = load_study("furnace").changed({"duration": 100, "tuning.control_horizon": 5})
        >>> longer.data["tuning"]["control_horizon"]
        5
        """
        return Study(with_changes(self.data, changes), self.folder, self.name)

    def save(self, path: FilePath, home: FilePath | None = None) -> None:
        """Write the study as a TOML file.

        Parameters
        ----------
        path : path
            The file to write.
        home : path, default the folder of that file
            The folder that the file will be moved to. The paths in the study are rewritten to work from there.

        Examples
        --------
        >>> load_study("kiln").save("my-kiln.toml")
        >>> load_study("my-kiln.toml").dt
        10.0
        """
        import tomli_w

        home = Path(Path(path).parent if home is None else home).resolve()
        data = with_paths(self.data, lambda file: _rebased(file, self.folder, home))
        try:
            text = tomli_w.dumps({"format": FORMAT} | data)
        except TypeError:
            remedy = 'Put it in a Python file, and name it as { python = "FILE:NAME" }.'
            raise InputError(f"{self.name} holds a class or a function, which a study file can't. {remedy}") from None
        write_text(path, text)

    def __reduce__(self) -> tuple[Any, ...]:
        return Study, (self.data, self.folder, self.name)

    def __repr__(self) -> str:
        return f"<Study {self.title}: {', '.join(self.controllers)}>"

    def _repr_html_(self) -> str:
        rows = [(name, type(own).__name__, own.settings) for name, own in self.controllers.items()]
        return table_html(self.title, ["controller", "type", "settings"], rows)


def _check_quotes(value: object, signals: list[str], keys: tuple[str, ...] = ()) -> None:
    """TOML reads FC1.SP = 5 as a table FC1 with a key SP."""
    for start in range(len(keys) - 1):
        name = ".".join(keys[start:])
        if start and name in signals and keys[start] not in signals and keys[start - 1 : start] != ("controllers",):
            raise InputError(f'a name with a dot needs quotes. Write "{name}" = …')
    if isinstance(value, Mapping):
        for key, item in value.items():
            _check_quotes(item, signals, (*keys, str(key)))
    elif isinstance(value, list):
        for item in value:
            _check_quotes(item, signals, keys)


@contextmanager
def placed(name: str, place: str, code: UserCode, notes: list[str]) -> Iterator[None]:
    """Errors get the file and the place in front, and warnings about models become notes."""
    where = f"{place} " if place else ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        try:
            with code.blamed():
                yield
        except InputError as error:
            raise InputError(f"{name}: {where}{error}") from None
    for warning in caught:
        if not issubclass(warning.category, ModelWarning):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        elif f"{where}{warning.message}" not in notes:
            notes.append(f"{where}{warning.message}")


def load_study(study: FilePath) -> Study:
    """Read a study from a TOML file, or take one that comes with dmckit.

    Only the ``python`` keys of a study run code.

    Parameters
    ----------
    study : path or str
        A file, or the name of a bundled study, such as "kiln". If both exist, the file is read.

    Returns
    -------
    Study

    Examples
    --------
    >>> list(load_study("inverse-response").controllers)
    ['P = 12', 'P = 30', 'PI']
    """
    data, folder = read_study(study)
    return Study(data, folder, str(study))


def read_study(study: FilePath) -> tuple[Table, Path]:
    """The keys of a study, unchecked, and the folder where its paths start."""
    path = Path(study)
    if not path.is_file() and str(study) in bundled_titles():
        path = bundled_path(str(study))
    elif not path.exists():
        known = [*bundled_titles(), *(str(other) for other in sorted(path.parent.glob("*.toml"))[:MOST_NEIGHBOURS])]
        raise InputError(f"{study} is neither a file nor a bundled study. {nearest(study, known)}")
    if path.suffix.lower() == ".json" and read_text(path, MAX_BYTES).lstrip().startswith("{"):
        raise InputError(f'{study} is no study. If it is a model, name it in a study: [plant] file = "{path.name}"')
    try:
        data = tomllib.loads(read_text(path, MAX_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{study}: {error}. Correct the TOML there; text needs straight quotes.") from None
    check_depth(data, str(study))
    return data, path.parent


def with_changes(data: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Study data with other values. A number in a key picks an entry of a list, counted from 1."""
    data = copy.deepcopy(dict(data))
    for dotted, value in changes.items():
        table, key = _locate(data, dotted)
        if value is not None:
            table[key] = value
        elif isinstance(table, list) or key in table:
            del table[key]
    return data


def _locate(data: Table, dotted: str) -> tuple[Any, Any]:
    """The table or list that holds a dotted key, and its key or index there. Missing tables are added on the way."""
    parts = dotted.split(".")
    table: Any = data
    key: str | int
    while True:
        if isinstance(table, list) and parts[0].isdigit() and 1 <= int(parts[0]) <= len(table):
            used = 1
            key = int(parts[0]) - 1
        elif isinstance(table, dict):  # a name may hold dots itself, so the longest that is there counts
            used = next((n for n in range(len(parts), 1, -1) if ".".join(parts[:n]) in table), 1)
            key = ".".join(parts[:used])
        else:
            raise InputError(f"{dotted}: there is no '{parts[0]}' in {table!r}. Set that value as a whole.")
        parts = parts[used:]
        if not parts:
            return table, key
        table = table.setdefault(key, {}) if isinstance(table, dict) else table[key]


def with_paths(value: Any, change: Callable[[str], str], key: str = "") -> Any:
    """Study data in which each path has gone through `change`."""
    if isinstance(value, Mapping):
        return {
            name: item if name in ("options", "columns") else with_paths(item, change, name)
            for name, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [with_paths(item, change) for item in value]
    if key == "file" and isinstance(value, str):
        return change(value)
    if key == "python" and isinstance(value, str):
        file, colon, function = value.rpartition(":")
        return change(file) + colon + function
    return value


def _rebased(file: str, old: Path, new: Path) -> str:
    """A path from the folder `old`, as seen from the folder `new`."""
    path = (old / file).resolve()
    if path.anchor != new.anchor:  # no relative path leads to another drive
        return path.as_posix()
    return Path(os.path.relpath(path, new)).as_posix()
