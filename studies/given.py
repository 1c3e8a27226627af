"""What `tune`, `review`, `assess` and `sweep` have in common: the study they take, and how their results show."""

from html import escape
from typing import TYPE_CHECKING, Any

from ..framework.checks import InputError
from .files.study import Study

if TYPE_CHECKING:
    import pandas as pd


def check_study(study: Any) -> None:
    if not isinstance(study, Study):
        raise InputError(f"This takes a Study, not {study!r}. Use load_study(path), or Study(data).")


class Result:
    """Prints as its finding, and in Jupyter adds its notes and a table."""

    notes: list[str]

    @property
    def finding(self) -> list[str]:
        """A few sentences on what the numbers show."""
        raise NotImplementedError

    def _shown(self) -> "pd.DataFrame":
        raise NotImplementedError

    def __repr__(self) -> str:
        return " ".join(self.finding)

    def _repr_html_(self) -> str:
        texts = [*self.finding, *(f"Note: {note}" for note in self.notes)]
        table = self._shown()
        shown = table.to_html(float_format="{:.4g}".format, index=False, na_rep="–", max_rows=40) if len(table) else ""
        return "".join(f"<p>{escape(text)}</p>" for text in texts) + shown
