import pytest

from dmckit.studies import load_study

PLANT = """
import os
import time
from pathlib import Path

from dmckit.framework import Plant, Signal
from plant_constants import LAG


def build(crash=False, wait_for="", mark=""):
    if crash and os.getpid() != int(crash):
        os._exit(1)
    if wait_for and os.getpid() != int(mark):
        Path(wait_for).with_name(f"waiting-{os.getpid()}").touch()
        while not os.path.exists(wait_for):
            time.sleep(0.02)
    gain = float((Path(__file__).parent / "gain.txt").read_text())
    return Plant(
        lambda v: {"y": (v.k * v.u - v.y) / LAG},
        states=[Signal("y", range=(-3, 3))],
        inputs=[Signal("u", delay=1.0)],
        parameters={"k": gain},
    )
"""
STUDY = """
dt = 1
duration = 20
plant = { python = "code/plant.py:build" }
scenario = { setpoints = [{ time = 0, y = 1 }], noise = 0.01 }
tuning = { move_weights = 1 }
controllers = { DMC = { type = "qdmc" }, PI = { type = "pid" } }
"""


@pytest.fixture
def own_study(tmp_path):
    """A study with a plant file of its own, which imports a neighbour and reads a data file."""
    folder = tmp_path / "study"
    (folder / "code").mkdir(parents=True)
    files = {"code/plant.py": PLANT, "code/plant_constants.py": "LAG = 4.0", "code/gain.txt": "2", "study.toml": STUDY}
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return load_study(folder / "study.toml")
