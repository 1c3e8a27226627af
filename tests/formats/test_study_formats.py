"""A study of format 1 must always run, and give the result files that it gave."""

import json
from pathlib import Path

import pandas as pd
import pytest

from helpers import dmckit

HERE = Path(__file__).parent


def test_study_format_1(tmp_path):
    assert dmckit("run", HERE / "study-1.toml", "--out", tmp_path).status == 0
    stored = pd.read_csv(HERE / "run-1.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "QDMC.csv")[stored.columns], stored, rtol=1e-6, atol=1e-9)
    old, new = (json.loads(file.read_text("utf-8")) for file in (HERE / "metrics-1.json", tmp_path / "metrics.json"))
    for name, metrics in old["controllers"].items():
        assert set(metrics) <= set(new["controllers"][name])
        for key in ("iae", "ise", "total_move", "violation", "statuses"):
            assert new["controllers"][name][key] == pytest.approx(metrics[key], rel=1e-6)
