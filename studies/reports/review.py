"""The pictures and the report of a review."""

from typing import TYPE_CHECKING

import numpy as np

from ...framework.plots import line_style, new_figure, plain
from ..reviews.margins import WELL_DAMPED
from .page import Page
from .trade_off import add_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..reviews.review import Review


def plot_review(result: "Review") -> "Figure":
    """Each controller against the plant that it does worst on."""
    figure, ((left, right),) = new_figure(1, 2, 9, 4, width_ratios=[3, 2])
    circle, lowest = np.exp(1j * np.linspace(0, 2 * np.pi, 200)), []
    right.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
    left.axhline(WELL_DAMPED, color="0.6", linewidth=0.8)
    for i, name in enumerate(result._study.controllers):
        own = {against: found for (other, against), found in result._margins.items() if other == name}
        if not own:
            continue
        against, style = max(own, key=lambda against: own[against].peak_sensitivity), line_style(i)
        found = own[against]
        label = f"{name} ({against[:40]}{'' if found.stable else ', unstable'})"
        left.semilogx(found.frequencies[1:], found.sensitivity[1:], label=plain(label), **style)
        lowest.append(found.frequencies[found.sensitivity.argmax()] / 100)
        if found.poles is not None:
            right.plot(
                found.poles.real,
                found.poles.imag,
                "x+1234"[i % 6],
                color=style["color"],
                markersize=4,
                markeredgewidth=0.7,
            )
    unit = result._study.plant.time_unit or "time unit"
    left.set(xlabel=plain(f"frequency (rad/{unit})"), ylabel="sensitivity", ylim=(0, None))
    right.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    right.set_title("Closed-loop poles" if result.poles else "No poles were computed", fontsize=10)
    if lowest:
        left.set_xlim(max(min(lowest), 1e-12), max(found.frequencies[-1] for found in result._margins.values()))
        figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    else:
        left.set_title("No controller has a linear law to analyse", fontsize=10)
    return figure


def report(result: "Review") -> Page:
    study, table = result._study, result.table
    page = Page(f"Review: {study.title}", f"The design of {', '.join(study.controllers)}, before any simulation.")
    page.finding(result.finding)
    page.notes(result.notes)
    if len(doubts := table[table["level"] != "ok"]):
        page.heading("What to change")
        for level, group in doubts.groupby("level", sort=False):
            alike = group.groupby(["finding", "remedy"], sort=False)["controller"].agg(", ".join)
            page.notes(f"{level.capitalize()} for {who}: {text} {remedy}" for (text, remedy), who in alike.items())
    if len(result.margins):
        page.heading("Margins")
        page.text(
            "These hold while no limit is active. The loop goes unstable when the gains of all inputs are multiplied "
            "by a gain margin, or when the delay margin is added to all dead times. A peak sensitivity of up to "
            f"{WELL_DAMPED:g} is well damped. The picture shows each controller where it does worst. The "
            "ring of poles comes from the end of a step-response model, and hardly shows in the response."
        )
        margins = result.margins.assign(stable=result.margins["stable"].map({True: "yes", False: "no"}))
        unit = f" ({study.plant.time_unit})" * bool(study.plant.time_unit)
        add_frame(page, margins.rename(columns=lambda name: name.replace("_", " ") + unit * (name == "delay_margin")))
        page.figure(result.plot(), "Sensitivity over frequency, and closed-loop poles")
    page.heading("Checks that passed")
    passed = table[table["level"] == "ok"].groupby(["topic", "finding"], sort=False)["controller"].agg(", ".join)
    for (_, text), who in passed.items():
        page.text(f"{who}: {text}")
    return page
