"""Run state as plain data: one mechanism for saving, pickling and changing settings between steps."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np


class Stateful:
    """A part of a controller that remembers the attributes named in `KEPT`, in engineering units."""

    KEPT: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Any]:
        return {name.lstrip("_"): _plain(getattr(self, name)) for name in self.KEPT}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Raises KeyError, TypeError or ValueError if the state doesn't fit."""
        for name in self.KEPT:
            old, new = getattr(self, name), state[name.lstrip("_")]
            if isinstance(old, Stateful):
                old.restore(new)
            elif isinstance(old, np.ndarray):
                old[...] = checked(new, old.shape, name)  # in place: a CasADi function may be bound to it
            elif isinstance(old, list):
                values = checked(new, (len(old),), name).tolist()
                setattr(self, name, [type(item)(value) for item, value in zip(old, values, strict=True)])
            elif old is not None:
                setattr(self, name, type(old)(checked(new, (), name)))


def checked(values: Any, shape: tuple[int | None, ...], name: str) -> np.ndarray[Any, Any]:
    """Stored numbers as an array. None in `shape` stands for any length."""
    array = np.array(values, dtype=float)
    if not array.size and None not in shape and 0 in shape:
        array = array.reshape([n or 0 for n in shape])
    if array.ndim != len(shape) or any(n not in (None, found) for n, found in zip(shape, array.shape, strict=True)):
        raise ValueError(f"{name} has the wrong size")
    if not (np.abs(array) < 1e150).all():  # beyond this, squares overflow
        raise ValueError(f"{name} is not finite, or far too large")
    return array


def _plain(value: Any) -> Any:
    if isinstance(value, Stateful):
        return value.state()
    return value.tolist() if isinstance(value, np.ndarray) else list(value) if isinstance(value, list) else value
