"""The files that a study depends on: they tell whether it has changed, and go with it to a cluster."""

import ast
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...framework.files import read_bytes
from ..files.study import with_paths

MAX_BYTES = 200_000_000


@dataclass(frozen=True)
class Sources:
    """`files` holds the contents by relative path, and `places` that path for each one that the study spells out.

    `modules` are the neighbours that its Python files import.
    """

    files: dict[str, bytes]
    places: dict[str, str]
    modules: list[str]

    def unpack(self, folder: Path) -> None:
        for name, content in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)


def gather(studies: Iterable[Mapping[str, Any]], folder: Path) -> Sources:
    """The files that these studies name, and what their Python files import or name from their own folder."""
    named: dict[str, Path] = {}
    for data in studies:
        with_paths(data, lambda file: str(named.setdefault(file, (folder / file).resolve())))
    named = {file: path for file, path in named.items() if path.is_file()}
    contents: dict[Path, bytes] = {}
    modules: set[str] = set()
    waiting = [(path, path.parent) for path in named.values()]
    while waiting:
        path, home = waiting.pop()
        if path in contents:
            continue
        contents[path] = read_bytes(path, MAX_BYTES)
        for module, other in _neighbours(contents[path], home) if path.suffix == ".py" else ():
            modules.add(module)
            waiting.append((other.resolve(), home))
    root = os.path.commonpath([path.parent for path in contents] or [folder])
    place = {path: path.relative_to(root).as_posix() for path in contents}
    files = {place[path]: contents[path] for path in sorted(contents)}
    return Sources(files, {file: place[path] for file, path in named.items()}, sorted(modules - {""}))


def _neighbours(code: bytes, home: Path) -> Iterator[tuple[str, Path]]:
    """Each file with the module that it belongs to, or with "" if the code has its name as text."""
    try:
        nodes = ast.walk(ast.parse(code))
    except (SyntaxError, ValueError):  # the case that uses this file will say so
        return
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            imported = [alias.name for alias in node.names] if isinstance(node, ast.Import) else [node.module or ""]
            for module in filter(None, (name.partition(".")[0] for name in imported)):
                files = [home / f"{module}.py", *(home / module).glob("**/*.py")]
                yield from ((module, file) for file in files if file.is_file())
        text = node.value if isinstance(node, ast.Constant) else None
        if isinstance(text, str) and not os.path.isabs(text) and os.path.isfile(home / text):
            yield "", home / text
