"""Run mypy on the source. It needs a folder named dmckit, which the checkout itself need not be."""

import subprocess
import sys
import tempfile
from pathlib import Path

root = Path(__file__).resolve().parents[1]
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "dmckit").symlink_to(root, target_is_directory=True)
    packages = [f"--package=dmckit.{name}" for name in ("framework", "plants", "controllers", "studies")]
    options = ["--config-file", root / "pyproject.toml", "--cache-dir", root / ".mypy_cache"]
    sys.exit(subprocess.call([sys.executable, "-m", "mypy", *options, *packages], cwd=folder))
