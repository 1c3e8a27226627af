"""A report page, put together from top to bottom."""

import base64
import io
import math
import numbers
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from ...framework.files import FilePath, write_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Table = tuple[list[str], list[list[Any]]]  # the header, and the rows

WHOLE_NUMBERS = (1e4, 1e9)  # between these, a number is easier to read in full than with an exponent
PICTURE_DPI = 140  # sharp on most screens, and a report of sixty pictures can still be mailed
CSS_PIXELS = 96  # in an inch

# A line in a legend is drawn in pixels, where Matplotlib's styles are in points and in widths of the line.
LINE_WIDTH = 1.4
DASH_LENGTH = 2


def cell_text(value: object) -> str:
    """A value as a table shows it: four digits, and a dash for what is missing."""
    if isinstance(value, bool | str):
        return str(value)
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        low, high = WHOLE_NUMBERS
        return f"{value:,.0f}" if low <= abs(value) < high else f"{value:z.4g}"
    return str(value)


class Page:
    """Each method adds one part. All text is escaped."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title = title
        self.subtitle = subtitle
        self._parts: list[tuple[str, Any]] = []

    def finding(self, sentences: Iterable[str]) -> None:
        """The box at the top, with what the numbers show."""
        self._parts.append(("finding", list(sentences)))

    def notes(self, notes: Iterable[str]) -> None:
        """Warnings and notices, if there are any."""
        if notes := list(notes):
            self._parts.append(("notes", notes))

    def heading(self, text: str) -> None:
        self._parts.append(("heading", text))

    def text(self, text: str) -> None:
        self._parts.append(("text", text))

    def legend(self, entries: Iterable[tuple[str, dict[str, Any]]]) -> None:
        """Names with their Matplotlib line styles, as one key to several pictures."""
        lines = []
        for name, style in entries:
            is_solid = isinstance(style["linestyle"], str)  # a dashed style is (offset, lengths)
            lengths = () if is_solid else style["linestyle"][1]
            dashes = " ".join(str(DASH_LENGTH * length) for length in lengths)
            lines.append((name, style["color"], LINE_WIDTH * style["linewidth"], dashes))
        self._parts.append(("legend", lines))

    def figure(self, figure: "Figure", description: str) -> None:
        """One picture. On a narrow screen it scrolls sideways, so that it stays readable."""
        self._parts.append(("figure", _picture(figure, description)))

    def figures(self, figures: Iterable[tuple["Figure", str]]) -> None:
        """Small pictures, with descriptions: side by side on a wide screen, stacked on a narrow one."""
        self._parts.append(("figures", [_picture(*entry) for entry in figures]))

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Columns that hold numbers are set to the right."""
        rows = list(rows)
        right = [any(isinstance(row[i], numbers.Real) for row in rows) for i in range(len(header))]
        cells = [[cell_text(value) for value in row] for row in rows]
        self._parts.append(("table", (header, cells, right)))

    def frame(self, table: "pd.DataFrame") -> None:
        """The same from a DataFrame, without its index."""
        self.table(list(table.columns), table.itertuples(index=False))

    def html(self) -> str:
        import jinja2

        source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        return template.render(title=self.title, subtitle=self.subtitle, parts=self._parts, version=version("dmckit"))

    def save(self, path: FilePath) -> None:
        write_text(path, self.html())


def _picture(figure: "Figure", description: str) -> dict[str, Any]:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=PICTURE_DPI, metadata={"Software": None})
    data = base64.b64encode(picture.getvalue()).decode()
    return {"data": data, "description": description, "width": round(CSS_PIXELS * figure.get_figwidth())}
