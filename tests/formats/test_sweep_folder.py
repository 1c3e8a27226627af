import json
import shutil
from pathlib import Path

import pytest

from dmckit.framework import InputError
from dmckit.studies import load_study, sweep


def test_a_sweep_of_format_1_resumes_and_a_newer_one_is_refused(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "sweep-1", tmp_path / "sweep")
    study, grid = load_study(folder / "study.toml"), {"tuning.move_weights": [1, 2]}
    result = sweep(study, grid, runs=2, folder=folder, workers=1)
    assert "2 of 4 cases had finished" in result.notes[-1]
    assert list(result.table["total_iae"]) == pytest.approx(
        list(sweep(study, grid, runs=2, workers=1).table["total_iae"])
    )
    label = folder / "sweep.json"
    label.write_text(json.dumps(json.loads(label.read_text("utf-8")) | {"format": 2}), "utf-8")
    with pytest.raises(InputError, match="Upgrade"):
        sweep(study, grid, runs=2, folder=folder)
