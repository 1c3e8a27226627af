"""The pictures and the report of a review."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...framework.plots import line_style, new_figure, plain
from ..reviews.margins import WELL_DAMPED, Margins
from .page import Page

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POLE_MARKERS = "x+1234"  # thin ones, so that poles which coincide all show
LONGEST_LABEL = 40  # characters of a plant's name, so that three fit across the legend
BELOW_THE_PEAK = 100  # the axis begins two decades lower, where the sensitivity has died away
LOWEST_FREQUENCY = 1e-12  # for a peak at 0, which a logarithmic axis lacks


@dataclass(frozen=True, eq=False)
class ReviewData:
    """What the picture and the report show."""

    title: str
    time_unit: str
    controllers: list[str]
    checks: "pd.DataFrame"  # a row for each check
    margins: "pd.DataFrame"  # a row for each loop
    loops: dict[tuple[str, str], Margins]  # by controller, and the plant that it was set against


def failed_checks(checks: "pd.DataFrame") -> "pd.DataFrame":
    """The problems and the warnings."""
    return checks[checks["level"] != "ok"]


def plot_review(data: ReviewData) -> "Figure":
    """Each controller against the plant that it does worst on."""
    figure, ((left, right),) = new_figure(1, 2, 9, 4, width_ratios=[3, 2])
    worst = _worst_loops(data)
    _draw_sensitivities(left, worst, data.time_unit)
    _draw_poles(right, worst)
    if worst:
        figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


class _Shown(NamedTuple):
    place: int  # of its controller, which sets its style
    label: str
    loop: Margins


def _worst_loops(data: ReviewData) -> list[_Shown]:
    shown = []
    for i, name in enumerate(data.controllers):
        loops = {against: loop for (controller, against), loop in data.loops.items() if controller == name}
        if loops:
            against = max(loops, key=lambda against: loops[against].peak_sensitivity)
            remark = "" if loops[against].stable else ", unstable"
            shown.append(_Shown(i, f"{name} ({against[:LONGEST_LABEL]}{remark})", loops[against]))
    return shown


def _draw_sensitivities(ax: "Axes", shown: list[_Shown], time_unit: str) -> None:
    ax.axhline(WELL_DAMPED, color="0.6", linewidth=0.8)
    for place, label, loop in shown:  # a logarithmic axis has no room for the first frequency, 0
        ax.semilogx(loop.frequencies[1:], loop.sensitivity[1:], label=plain(label), **line_style(place))
    ax.set(xlabel=plain(f"frequency (rad/{time_unit or 'time unit'})"), ylabel="sensitivity", ylim=(0, None))
    if not shown:
        ax.set_title("No controller has a linear law to analyse", fontsize=10)
        return
    lowest_peak = min(loop.frequencies[loop.sensitivity.argmax()] for _, _, loop in shown)
    highest = max(loop.frequencies[-1] for _, _, loop in shown)
    ax.set_xlim(max(lowest_peak / BELOW_THE_PEAK, LOWEST_FREQUENCY), highest)


def _draw_poles(ax: "Axes", shown: list[_Shown]) -> None:
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    ax.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
    title = "No poles were computed"
    for place, _, loop in shown:
        if loop.poles is not None:
            title = "Closed-loop poles"
            marker = POLE_MARKERS[place % len(POLE_MARKERS)]
            colour = line_style(place)["color"]
            ax.plot(loop.poles.real, loop.poles.imag, marker, color=colour, markersize=4, markeredgewidth=0.7)
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    ax.set_title(title, fontsize=10)


def review_page(data: ReviewData, finding: Sequence[str], notes: Sequence[str]) -> Page:
    page = Page(f"Review: {data.title}", f"The design of {', '.join(data.controllers)}, before any simulation.")
    page.finding(finding)
    page.notes(notes)
    failed = failed_checks(data.checks)
    if len(failed):
        page.heading("What to change")
        for level, group in failed.groupby("level", sort=False):
            alike = _controllers_by(group, ["finding", "remedy"])
            page.notes(f"{level.capitalize()} for {who}: {text} {remedy}" for (text, remedy), who in alike.items())
    if len(data.margins):
        _add_margins(page, data)
    page.heading("Checks that passed")
    passed = data.checks[data.checks["level"] == "ok"]
    for (_, text), who in _controllers_by(passed, ["topic", "finding"]).items():
        page.text(f"{who}: {text}")
    return page


def _controllers_by(checks: "pd.DataFrame", columns: list[str]) -> "pd.Series":
    """What several controllers have in common is said once, with all their names."""
    return checks.groupby(columns, sort=False)["controller"].agg(", ".join)


def _add_margins(page: Page, data: ReviewData) -> None:
    page.heading("Margins")
    page.text(
        "These hold while no limit is active. The loop goes unstable when the gains of all inputs are multiplied "
        "by a gain margin, or when the delay margin is added to all dead times. A peak sensitivity of up to "
        f"{WELL_DAMPED:g} is well damped. The picture shows each controller where it does worst. The "
        "ring of poles comes from the end of a step-response model, and hardly shows in the response."
    )
    headings = {column: column.replace("_", " ") for column in data.margins}
    if data.time_unit:
        headings["delay_margin"] += f" ({data.time_unit})"
    stable = data.margins["stable"].map({True: "yes", False: "no"})
    page.frame(data.margins.assign(stable=stable).rename(columns=headings))
    page.figure(plot_review(data), "Sensitivity over frequency, and closed-loop poles")
