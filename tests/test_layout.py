import ast
import configparser
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "framework": {"framework"},
    "plants": {"plants", "framework"},
    "controllers": {"controllers", "framework"},
    "studies": {"studies", "plants", "controllers", "framework"},
}


def package_of(file):
    return ".".join(["dmckit", *file.relative_to(ROOT).parent.parts])


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way(folder):
    used = set()
    for file in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package_of(file))
                used |= {f"{module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                used |= {alias.name for alias in node.names}
    assert {name.split(".")[1] for name in used if name.startswith("dmckit.")} == MAY_IMPORT[folder]


def test_the_list_of_packages_is_complete():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg", "utf-8")
    found = {package_of(file) for folder in MAY_IMPORT for file in (ROOT / folder).rglob("*.py")}
    assert set(config["options"]["packages"].split()) == found


@pytest.mark.parametrize(
    ("module", "slow"),
    [
        ("dmckit.controllers, dmckit.plants", "do_mpc scipy pandas matplotlib highspy"),
        ("dmckit.studies.commands", "numpy casadi pydantic"),
    ],
)
def test_slow_libraries_load_only_when_they_are_used(module, slow):
    loaded = subprocess.check_output([sys.executable, "-c", f"import sys, {module}; print(*sys.modules)"], text=True)
    assert not set(slow.split()) & set(loaded.split())
