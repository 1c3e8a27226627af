"""The sliders, and what happens when one moves."""

import math
import time
from html import escape
from pathlib import Path

import ipywidgets as widgets
from IPython.display import display

from ...framework.checks import InputError
from ..files.study import Study
from ..tuning.trials import Rig
from .dials import Dial, dials_of, study_with
from .picture import WIDTH, Trends, figures_html
from .trial import Trial, try_out

PAUSE = 0.7  # seconds without a change that end a drag. The grey curves are those from before the drag.
LOG_STEPS = 120  # an even number, so that the start in the middle can be found again
LABELS = {"description_width": "11em"}


class Explorer:
    """What `explore` returns. It shows itself in a notebook.

    Attributes
    ----------
    study : Study
        The chosen controllers, with the last settings that were not refused.
    widget : ipywidgets.Widget
    """

    def __init__(self, study: Study) -> None:
        self.study = self._original = study
        self._trial: Trial | None = None
        self._earlier: Trial | None = None
        self._last_change: tuple[object, float] = (None, -math.inf)  # which control, and when it was drawn
        self._saved: set[Path] = set()
        self._trends = Trends(study)
        self._weights = Rig.of(study).weights

        self._sliders = {dial: _slider(dial) for dial in dials_of(study)}
        self._starts = {dial: slider.value for dial, slider in self._sliders.items()}
        self._boxes = {
            name: widgets.Checkbox(not i, description=name, indent=False, layout={"width": "auto"})
            for i, name in enumerate(study.controllers)
        }
        self._picture = widgets.Image(format="png", layout={"max_width": "100%", "object_fit": "contain"})
        self._figures = widgets.HTML(layout={"overflow": "auto"})
        self._message = widgets.HTML()
        self._file = widgets.Text("explored.toml", layout={"width": "11em"})
        self._text = widgets.HTML()
        self.widget = self._laid_out()
        for control in [*self._sliders.values(), *self._boxes.values()]:
            control.observe(lambda change: self._redraw(change["owner"]), "value")
        self._redraw(None)

    def __repr__(self) -> str:
        return f"<Explorer of {self._original.title}: show it in a notebook>"

    def _ipython_display_(self) -> None:
        display(self.widget)  # type: ignore[no-untyped-call]

    def _laid_out(self) -> widgets.Widget:
        controls = [widgets.HTML("<b>Controllers</b>"), _wrapping(list(self._boxes.values()))]
        for group in dict.fromkeys(dial.group for dial in self._sliders):
            controls.append(widgets.HTML(f"<b>{group.capitalize()}</b>"))
            controls += [slider for dial, slider in self._sliders.items() if dial.group == group]
        button = widgets.Button(description="Save as a study")
        button.on_click(lambda _: self._save())
        controls.append(_wrapping([self._file, button]))
        controls.append(self._message)
        left = widgets.VBox(controls, layout={"flex": "0 1 32em"})
        right = widgets.VBox(
            [self._picture, self._figures], layout={"flex": "1 1 30em", "max_width": f"{100 * WIDTH}px"}
        )
        return widgets.VBox([_wrapping([left, right]), self._text])

    def _redraw(self, control: object) -> None:
        last_control, last_time = self._last_change
        is_new_drag = control is not last_control or time.monotonic() - last_time > PAUSE
        chosen = [name for name, box in self._boxes.items() if box.value]
        moved = {
            dial: slider.value
            for dial, slider in self._sliders.items()
            if not math.isclose(slider.value, self._starts[dial], rel_tol=1e-9)
        }
        try:
            trial = try_out(study_with(self._original, chosen, moved), self._weights)
        except InputError as error:
            self._show(f"Refused: {error}", ["The picture is that of the last setting that worked."])
            return
        except Exception as error:  # a widget would hide it in the browser's log
            self._show(f"{type(error).__name__}: {error}", [])
            raise

        if is_new_drag:
            self._earlier = self._trial
        self._trial = trial
        self.study = trial.study
        self._picture.value = self._trends.png(trial, self._earlier)
        self._figures.value = figures_html(trial, self._earlier)
        left_out = [f"Not drawn: {', '.join(self._trends.left_out)}."] if self._trends.left_out else []
        self._show("", trial.remarks + left_out)
        self._last_change = (control, time.monotonic())

    def _show(self, error: str, remarks: list[str]) -> None:
        lines = [f'<b style="color:#c0392b">{escape(error)}</b>'] if error else []
        self._message.value = f'<div style="line-height:1.4">{"<br>".join(lines + list(map(escape, remarks)))}</div>'

    def _save(self) -> None:
        path = Path(self._file.value.strip()).resolve()
        try:
            if path.suffix != ".toml":
                raise InputError("A study file is TOML. End the name in .toml.")
            if path.exists() and path not in self._saved:
                raise InputError(f"{path.name} exists already. Give another name.")
            self.study.save(path)
        except (InputError, OSError) as error:
            self._text.value = f'<b style="color:#c0392b">Not saved: {escape(str(error))}</b>'
            return
        self._saved.add(path)
        text = escape(path.read_text(encoding="utf-8"))
        self._text.value = f'Saved as {escape(path.name)}:<pre style="line-height:1.3">{text}</pre>'


def _slider(dial: Dial) -> widgets.Widget:
    common = {"description": dial.label, "style": LABELS, "layout": {"width": "98%"}}
    if dial.step is None:
        ends = {"min": math.log10(dial.low), "max": math.log10(dial.high)}
        step = (ends["max"] - ends["min"]) / LOG_STEPS
        return widgets.FloatLogSlider(dial.start, **ends, step=step, readout_format=".3g", **common)
    if dial.group == "horizons":
        return widgets.IntSlider(dial.start, min=dial.low, max=dial.high, **common)
    return widgets.FloatSlider(dial.start, min=dial.low, max=dial.high, step=dial.step, readout_format=".4g", **common)


def _wrapping(children: list[widgets.Widget]) -> widgets.Widget:
    return widgets.Box(children, layout={"flex_flow": "row wrap", "grid_gap": "0 1em", "align_items": "flex-start"})
