"""dmckit run, list and new."""

from pathlib import Path
from typing import Annotated

import typer

from .terminal import OutOption, StudyArgument, print_table, progress_bar


def run(study: StudyArgument, out: OutOption = Path("results")) -> None:
    """Run a study, and write its trends, metrics and report."""
    from ..files.study import load_study
    from ..output import output_folder
    from ..reports.comparison import file_names, save_results
    from ..reports.metrics import metric_rows

    loaded = load_study(study)
    file_names(loaded.controllers, f"{study}: ")
    with output_folder(out), progress_bar() as progress:  # a folder that can't be written is found before the run
        result = loaded.run(progress)
        save_results(result, out, loaded.title, loaded.notes)
    print_table(["", *result.runs], metric_rows(result))
    print("", *result.finding, *(f"Note: {note}" for note in loaded.notes), sep="\n")
    print(f"\nThe report is {out / 'report.html'}")


def list_studies() -> None:
    """Show the bundled studies."""
    from ..bundled import bundled_titles

    print_table(["Study", "Title"], bundled_titles().items())


def new(
    name: Annotated[str, typer.Argument(help="The bundled study to start from.")],
    file: Annotated[Path | None, typer.Argument(help="The file to write. By default, NAME.toml.")] = None,
) -> None:
    """Copy a bundled study, to edit."""
    from ...framework.checks import InputError
    from ...framework.files import write_text
    from ..bundled import bundled_code, bundled_path

    text = bundled_path(name).read_text(encoding="utf-8")
    file = file or Path(f"{name}.toml")
    if file.exists():
        raise InputError(f"{file} exists already. Name another file: dmckit new {name} FILE")
    codes = {path.name: path.read_text(encoding="utf-8") for path in bundled_code(name)}
    for code, content in codes.items():
        beside = file.with_name(code)
        if beside.exists() and beside.read_text(encoding="utf-8", errors="replace") != content:
            raise InputError(f"{beside} exists already, and the study needs that name. Write it to another folder.")
    write_text(file, text)
    for code, content in codes.items():
        write_text(file.with_name(code), content)
    print(f"Wrote {' and '.join([str(file), *codes])}. Edit it, then: dmckit run {file}")


def reproduce() -> None:
    """Run the results of the source papers again, and print them beside the published ones."""
    from ..published import reproduce

    table = reproduce()
    for case, rows in table.groupby("case", sort=False):
        verdicts = [("yes" if row.reproduced else f"NO: {row.remark}") for row in rows.itertuples()]
        cells = zip(rows.quantity, rows.published, (f"{value:.5g}" for value in rows.obtained), verdicts, strict=True)
        print_table([case, "Published", "Obtained", "Reproduced"], cells)
        print()
    print(f"{table.reproduced.sum()} of {len(table)} results are reproduced, to 3 % or to their last printed digit.")
