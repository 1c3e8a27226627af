"""Studies: files that describe a comparison, and what can be done with them.

Each name loads on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .files.study import Study, load_study
    from .online.replaying import Replay, replay
    from .reports.comparison import save_results

_HOMES = {
    "Replay": "online.replaying",
    "Study": "files.study",
    "load_study": "files.study",
    "replay": "online.replaying",
    "save_results": "reports.comparison",
}
__all__ = [
    "Replay",
    "Study",
    "load_study",
    "replay",
    "save_results",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
