"""The sliders are moved from Python, as the browser moves them."""

import re
import sys
from importlib.metadata import version

import ipywidgets as widgets
import pytest

from dmckit.controllers import QDMC
from dmckit.framework import InputError, simulate
from dmckit.studies import Study, explore, load_study, review
from dmckit.studies.bundled import bundled_titles
from dmckit.studies.exploring.dials import dials_of, study_with
from helpers import dmckit

DATA = {
    "dt": 1,
    "duration": 80,
    "plant": {"builtin": "wood_berry"},
    "scenario": {"setpoints": [{"time": 2, "top": 1.0}]},
    "tuning": {"prediction_horizon": 30, "control_horizon": 3, "move_weights": 10},
    "controllers": {"<QDMC>": {"type": "qdmc"}, "PI": {"type": "pid", "rule": "imc"}, "NMPC": {"type": "nmpc"}},
}


def parts(widget):
    return [widget, *(part for child in getattr(widget, "children", ()) for part in parts(child))]


def control(explorer, label):
    (found,) = (part for part in parts(explorer.widget) if getattr(part, "description", "") == label)
    return found


def text(explorer):
    return " ".join(part.value for part in parts(explorer.widget) if isinstance(part, widgets.HTML))


def picture(explorer):
    return next(bytes(part.value) for part in parts(explorer.widget) if isinstance(part, widgets.Image))


def numbers(explorer, name):
    """The figures of a controller, and those in grey."""
    row = re.search(rf"<b>{name}</b></td>(.*?)</tr>", text(explorer))[1]
    return [[float(own) for own in re.findall(form, row)] for form in (r">([\d.]+)[ <]", r"\(([\d.]+)\)")]


@pytest.fixture
def explorer():
    return explore(Study(DATA))


def test_a_slider_gives_the_run_of_that_setting_and_keeps_the_last_in_grey(explorer):
    before, _ = numbers(explorer, "&lt;QDMC&gt;")
    first_picture = picture(explorer)
    control(explorer, "plant's gain ×").value = 1.5
    assert numbers(explorer, "&lt;QDMC&gt;")[1] == pytest.approx(before)
    control(explorer, "reflux: move weight").value = 100
    control(explorer, "control horizon").value = 2

    study = Study(DATA)
    weights = {"reflux": 100, "steam": 10}
    by_hand = QDMC(study.plant.step_response(1), prediction_horizon=30, control_horizon=2, move_weights=weights)
    metrics = simulate(study.plant.adjusted(gain=1.5), by_hand, study.scenario).metrics
    shown, _ = numbers(explorer, "&lt;QDMC&gt;")
    assert shown[:2] == pytest.approx([metrics["total_iae"], metrics["movement"]], rel=0.005)
    assert picture(explorer) != first_picture


def test_default_weights_stay_at_their_sliders_and_the_error_keeps_its_yardstick():
    study = Study(DATA | {"tuning": {}})
    explorer = explore(study)
    control(explorer, "top: output weight").value /= 1000
    tuning = explorer.study.controllers["<QDMC>"].tuning
    assert tuning["move_weights"] == pytest.approx(study.controllers["<QDMC>"].tuning["move_weights"])
    now, before = numbers(explorer, "&lt;QDMC&gt;")
    assert now[0] > 2 * before[0]  # the setpoint of top is hardly followed any more


def test_the_margins_are_those_of_review(explorer):
    exact = review(explorer.study).margins.iloc[0]
    wanted = [exact["peak_sensitivity"], exact["gain_margin"], exact["delay_margin"]]
    assert numbers(explorer, "&lt;QDMC&gt;")[0][2:] == pytest.approx(wanted, rel=0.03)


def test_the_gain_of_a_pid_leaves_its_other_settings(explorer):
    control(explorer, "PI").value = True
    before = explorer.study.controllers["PI"].tuning
    control(explorer, "top: PID gain ×").value = 0.5
    after = explorer.study.controllers["PI"].tuning
    gains = before["proportional_gains"]
    assert after["proportional_gains"] == pytest.approx(gains | {"top": gains["top"] / 2}, rel=1e-3)
    assert after["integral_times"] == pytest.approx(before["integral_times"])


def test_a_refused_setting_shows_its_message_until_it_is_mended(explorer):
    study = explorer.study
    control(explorer, "prediction horizon").value = 2
    assert re.search("Refused: .*horizon", text(explorer))
    assert explorer.study is study
    control(explorer, "prediction horizon").value = 20
    assert "Refused" not in text(explorer)


def test_the_button_writes_a_study_that_gives_the_same_figures(explorer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "explored.toml").write_text("mine", encoding="utf-8")
    control(explorer, "more dead time (min)").value = 2
    control(explorer, "Save as a study").click()
    assert "exists already" in text(explorer)
    assert (tmp_path / "explored.toml").read_text(encoding="utf-8") == "mine"

    (tmp_path / "explored.toml").unlink()
    control(explorer, "Save as a study").click()
    error = load_study("explored.toml").run()["<QDMC>"].metrics["total_iae"]
    assert numbers(explorer, "&lt;QDMC&gt;")[0][0] == pytest.approx(error, rel=0.005)
    assert "extra_delay = 2" in text(explorer)


@pytest.mark.parametrize("name", bundled_titles())
def test_the_weights_of_every_bundled_study_can_be_set(name):
    study = load_study(name)
    values = {dial: 2 * dial.start for dial in dials_of(study) if dial.group == "weights"}
    first = next(iter(study.controllers))
    assert study_with(study, [first], values).controllers[first].tuning != study.controllers[first].tuning


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(InputError, match=r'pip install "dmckit\[notebooks\]"'):
        explore("kiln")


def test_the_version():
    assert dmckit("--version").out == f"dmckit {version('dmckit')}\n"
