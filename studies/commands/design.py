"""dmckit tune, review and assess."""

from pathlib import Path
from typing import Annotated

import typer

from .terminal import OutOption, StudyArgument, print_result, progress_bar


def tune(
    study: StudyArgument,
    out: OutOption = Path("results"),
    gain_error: Annotated[float, typer.Option(help="Stay well damped with gains off by this fraction.")] = 0.15,
    delay_error: Annotated[float, typer.Option(help="The same for dead times.")] = 0.15,
    max_movement: Annotated[float | None, typer.Option(help="A budget for the total movement.")] = None,
    free: Annotated[str, typer.Option(metavar="SETTING,...", help="Tune these although the study gives them.")] = "",
) -> None:
    """Find the settings that a study leaves open, and write the tuned study."""
    from ...framework.checks import InputError
    from ..files.study import load_study
    from ..output import output_folder
    from ..reports.settings import setting_text
    from ..reports.tuning import stage_table
    from ..tuning.tune import tune as run_tune

    loaded = load_study(study)
    if Path(study).resolve() == (out / "study.toml").resolve():
        raise InputError(f"The tuned study would replace {study} itself. Choose another folder with --out.")
    with output_folder(out), progress_bar() as progress:
        aims = {"gain_error": gain_error, "delay_error": delay_error}
        result = run_tune(loaded, max_movement=max_movement, free=_words(free), progress=progress, **aims)
        result.save(out)
    print_result(result, stage_table(result.table), out)
    for name, settings in result.settings.items():
        for key, value in settings.items():
            print(f"{name}: {key} = {setting_text(value)}")
    print(f"The tuned study is {out / 'study.toml'}")


def review(
    study: StudyArgument,
    out: OutOption = Path("results"),
    against: Annotated[
        str | None, typer.Option(metavar="FILE", help="One more plant for the margins: a study, or a model file.")
    ] = None,
) -> None:
    """Check a design before any simulation: horizons, conditioning, reach and margins."""
    from ...framework.data.model_files import load_model
    from ..files.study import load_study
    from ..output import output_folder
    from ..reports.review import failed_checks
    from ..reviews.review import review as run_review

    loaded = load_study(study)
    other = None
    if against is not None:
        other = load_study(against).plant if Path(against).suffix.lower() in ("", ".toml") else load_model(against)
    with output_folder(out), progress_bar() as progress:
        result = run_review(loaded, against=other, progress=progress)
        result.save(out)
    for check in failed_checks(result.table).itertuples():
        print(f"{check.level.capitalize()} for {check.controller}: {check.finding}\n    {check.remedy}\n")
    print_result(result, result.margins, out)


def assess(
    study: StudyArgument,
    out: OutOption = Path("results"),
    signal: Annotated[str | None, typer.Option(help="The output that sets the operating point.")] = None,
    points: Annotated[str, typer.Option(metavar="A,B,...", help="Its operating points, in its unit.")] = "",
    steps: Annotated[str, typer.Option(metavar="A,B,...", help="The sizes of its steps, in its unit.")] = "",
    workers: Annotated[int | None, typer.Option(help="Local processes. By default, one for each core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    no_map: Annotated[bool, typer.Option("--no-map", help="Leave out the map of operating points.")] = False,
) -> None:
    """Find the simplest controller that does the job, and what the next one would buy."""
    from ..files.study import load_study
    from ..output import output_folder
    from ..reports.ladder import short_ladder
    from ..tuning.assess import assess as run_assess

    loaded = load_study(study)
    cells = {"points": _numbers(points, "--points"), "steps": _numbers(steps, "--steps")}
    with output_folder(out), progress_bar() as progress:
        result = run_assess(
            loaded, signal=signal, workers=workers, progress=progress, scheduler=scheduler, with_map=not no_map, **cells
        )
        result.save(out)
    print_result(result, short_ladder(result.ladder), out)


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _numbers(text: str, option: str) -> list[float] | None:
    from ...framework.checks import InputError

    try:
        return [float(word) for word in _words(text)] or None
    except ValueError:
        raise InputError(f"{option} takes numbers with commas between them, such as 0.1,0.2, not {text!r}.") from None
