"""Settings as immutable data, with a real signature and a full docstring on each controller."""

import dataclasses
import inspect
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import numpy as np

from ..framework.checks import InputError

BySignal: TypeAlias = Any  # one value for all signals, or a mapping by name; None leaves the default
T = TypeVar("T", bound=type)
_HEADING = "Parameters\n----------\n"


class UnknownSetting(InputError, TypeError):
    """A keyword that a controller doesn't have."""


class UnusedSetting(InputError):
    """A setting that the others leave no use for."""

    def __init__(self, message: str, setting: str = "") -> None:
        super().__init__(message)
        self.setting = setting


@dataclass_transform(frozen_default=True, eq_default=False)
def settings(cls: T) -> T:
    """Makes a frozen dataclass, and adds the parameters that its bases describe to its docstring."""
    own, _, examples = inspect.cleandoc(cls.__doc__ or "").partition("\n\nExamples\n")
    cls._described = own.partition(_HEADING)[2]  # type: ignore[attr-defined]
    inherited = [text for base in cls.__mro__[:0:-1] if (text := vars(base).get("_described"))]
    cls.__doc__ = "\n".join([own if _HEADING in own else f"{own}\n\n{_HEADING[:-1]}", *inherited])
    cls.__doc__ += f"\n\nExamples\n{examples}" * bool(examples)
    dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return cls


def frozen(value: Any) -> Any:
    """A copy that can't be changed, with tuples for lists and arrays, and "INPUT->OUTPUT" for pairs."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping) or hasattr(value, "to_dict"):
        pairs = {"->".join(map(str, key)) if isinstance(key, tuple) else key: item for key, item in value.items()}
        return MappingProxyType({key: frozen(item) for key, item in pairs.items()})
    return tuple(map(frozen, value)) if isinstance(value, list | tuple | range | set) else value


def thawed(value: Any) -> Any:
    """Plain dicts and lists again."""
    if isinstance(value, Mapping):
        return {key: thawed(item) for key, item in value.items()}
    return [thawed(item) for item in value] if isinstance(value, tuple) else value
