"""The report of an identification."""

import json

import numpy as np

from ...framework.identification.result import Identification
from .page import Page, Table


def pair_table(result: Identification) -> Table:
    unit = f" ({result.model.time_unit})" if result.model.time_unit else ""
    dt = result.model.dt
    rows = []
    for pair, gain, band, delay, settling, form in result.pairs.itertuples():
        dead_time = np.round(delay / dt, 2) * dt  # so that a dead time of next to nothing shows as 0
        figures = [gain, _rounded(band, 2), _rounded(dead_time, 3), _rounded(settling, 3)]
        rows.append([pair.replace("->", " → "), *figures, form])
    gain = "Gain or slope" if result.model.integrating else "Gain"
    return ["Pair", gain, "±\u00a0(95\u00a0%)", f"Dead time{unit}", f"Settles in{unit}", "Form"], rows


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def fit_table(result: Identification) -> Table:
    fits = result.fits.dropna(axis="columns").round(1)
    titles = {"held_out": "Fit held out (%)", "validation": "Fit in validation (%)", "verdict": "Verdict"}
    return ["Output", *(titles[column] for column in fits)], [list(row) for row in fits.itertuples()]


def transforms_text(result: Identification) -> str:
    """The setting of a controller in a study file."""
    tables = []
    for name, points in result.transforms.items():
        key = json.dumps(name, ensure_ascii=False)  # TOML quotes a key as JSON does
        pairs = ", ".join(f"[{value:.12g}, {transformed:.12g}]" for value, transformed in points)
        tables.append(f"{key} = [{pairs}]")
    return f"transforms = {{ {', '.join(tables)} }}\n"


def identification_page(result: Identification, source: str) -> Page:
    model = result.model
    interval = f"{model.dt:g} {model.time_unit}".strip()
    page = Page(f"Model from {source}", f"Sample time {interval}, {model.model_horizon:,} coefficients a curve")
    page.finding(result.finding)
    page.notes(result.warnings)
    page.table(*fit_table(result))
    page.text("A fit of 100 % is a perfect simulation from the inputs alone; 0 % is no better than the mean.")
    page.heading("Step responses")
    page.text("The response to a step of one unit, with its 95 % confidence band.")
    page.figure(result.plot(), "Step responses with confidence bands")
    page.table(*pair_table(result))
    page.text(
        "The band of a gain can be wider than that of its curve. It also allows for a slow tail, which the test was "
        "too short to show."
    )
    if result.transforms:
        page.heading("Transforms")
        page.text("The plant is linear in these transformed signals. The file transforms.toml holds their tables.")
        page.figure(result.plot_transforms(), "Each transformed signal against its value")
    page.heading("Measured against predicted")
    page.text("Each stretch is simulated by the model as fitted without that stretch.")
    page.figure(result.plot_fit(), "Measured and simulated outputs, and the inputs")
    if "validation" in result.fits.dropna(axis="columns"):
        page.heading("Validation")
        page.text("The model was not fitted to these data; only the level and the start were.")
        page.figure(result.plot_fit(validation=True), "Measured and simulated outputs in the validation data")
    page.heading("What was done to the data")
    page.text(result.description)
    page.notes(result.notes)
    return page
