"""The examples in docstrings, the README and the manual run, and the notebooks too."""

import doctest
import importlib
import re
import shlex
import tomllib
import warnings
from pathlib import Path

import nbclient
import nbformat
import pytest

from dmckit.studies import Study
from helpers import dmckit

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = [
    file for folder in ("framework", "plants", "controllers", "studies") for file in (ROOT / folder).rglob("*.py")
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "file", sorted(f for f in SOURCES if ">>>" in f.read_text("utf-8")), ids=lambda file: file.name
)
def test_docstrings(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "+SKIP" not in file.read_text("utf-8")
    module = importlib.import_module(".".join(["dmckit", *file.relative_to(ROOT).with_suffix("").parts]))
    failed, tried = doctest.testmod(module)
    assert tried and not failed


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries; Python doesn't show them
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), names)


def test_the_example_study_runs():
    result = Study(tomllib.loads(blocks(ROOT / "docs/studies.md", "toml")[0])).run()
    assert result["QDMC"].metrics["total_iae"] < result["PI"].metrics["total_iae"]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "\ndmckit " in "\n" + "".join(blocks(page, "sh"))], ids=lambda page: page.name
)
def test_commands_and_their_flags_exist(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["dmckit"]:
            usage = dmckit(words[1], "--help")
            assert usage.status == 0
            assert {word for word in words if word.startswith("--")} <= set(re.findall(r"--[\w-]+", usage.out))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "](" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
def test_notebooks(file, tmp_path):
    notebook = nbformat.read(file, as_version=4)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    assert file.stat().st_size < 700_000
    nbclient.NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    assert not [
        output for cell in notebook.cells for output in cell.get("outputs", []) if output.get("name") == "stderr"
    ]
