"""Helpers around CasADi."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import redirect_stderr
from typing import Any

import casadi as ca
import numpy as np

from .checks import InputError, nearest
from .signals import Array, Expr


class Symbols(Mapping[str, Expr]):
    """Named symbols, as `v.level` or `v["level"]`."""

    def __init__(self, symbols: Mapping[str, Expr]) -> None:
        # As instance attributes, so that a signal may be called `values` or `keys`.
        self.__dict__.update(symbols)

    def __getattr__(self, name: str) -> Expr:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Expr:
        if name not in self.__dict__:
            raise InputError(f"The equations use '{name}', which is not declared. {nearest(name, self.__dict__)}")
        return self.__dict__[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __len__(self) -> int:
        return len(self.__dict__)


def on_symbols(own: Callable[[Symbols], Any], symbols: Mapping[str, Expr]) -> Any:
    """Call the user's function."""
    try:
        return own(Symbols(symbols))
    except RuntimeError as error:
        if "truth value" not in str(error):
            raise
        advice = "Use casadi's if_else, fmax and fmin, and one comparison at a time."
        message = f"A symbol has no value yet, so Python's if, max, min, and, or can't test it. {advice}"
        raise InputError(message).with_traceback(error.__traceback__) from None


class Bound:
    """A CasADi function tied to NumPy arrays: fill `inputs` in place, call `run()`, read `outputs`.

    This takes a microsecond, where a plain call takes a hundred. Matrices appear transposed, because
    CasADi stores by column.
    """

    def __init__(self, function: Any, shared: Mapping[int, Array] | None = None) -> None:
        self._buffer, self.run = function.buffer()
        shared, self._plain = shared or {}, function.is_a("SXFunction")
        self.inputs = [shared[i] if i in shared else _room(function.sparsity_in(i)) for i in range(function.n_in())]
        self.outputs = [_room(function.sparsity_out(i)) for i in range(function.n_out())]
        for i, array in enumerate(self.inputs):
            if not array.flags.c_contiguous:  # its flat form would be a copy, which nothing keeps alive
                raise ValueError("Only contiguous arrays can be bound.")
            self._buffer.set_arg(i, array.reshape(-1).data)
        for i, array in enumerate(self.outputs):
            self._buffer.set_res(i, array.reshape(-1).data)

    def succeeded(self) -> bool:
        """Run a function that holds an integrator or a root finder, and tell whether those converged."""
        if self._plain:
            self.run()
            return True
        try:
            with redirect_stderr(io.StringIO()):  # CasADi prints the arguments of a function that fails
                self.run()
        except RuntimeError:
            return False
        return not self._buffer.ret()


def _room(sparsity: Any) -> Array:
    rows, columns = sparsity.shape
    if sparsity.nnz() != rows * columns:
        raise ValueError("Only dense arguments can be bound.")
    return np.zeros(rows if columns == 1 else (columns, rows))


def function(name: str, inputs: list[Expr], outputs: list[Expr], repeats: bool = True) -> Any:
    """A CasADi function with dense results, ready to be bound. With `repeats`, equal terms are computed once."""
    options = {"cse": True} if repeats and isinstance(inputs[0], ca.SX) else {}
    return ca.Function(name, inputs, [ca.densify(output) for output in outputs], options)


def pick(vector: Expr, positions: Any) -> Expr:
    """Entries as a column, also where there is one entry or none, which CasADi would turn into a row."""
    return ca.vec(vector)[np.asarray(positions, dtype=int).tolist(), 0] if len(positions) else type(vector)(0, 1)


def triplets(matrix: Any) -> tuple[Array, Array, Array]:
    """Rows, columns and values of a numeric CasADi matrix."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int), np.array(matrix.nonzeros(), dtype=float)


def sparse(rows: Any, columns: Any, values: Any, *, shape: tuple[int, int]) -> Any:
    """A numeric CasADi matrix from its entries. Zeros are left out."""
    keep = np.asarray(values) != 0
    rows, columns = np.asarray(rows, dtype=int)[keep], np.asarray(columns, dtype=int)[keep]
    return ca.DM.triplet(rows.tolist(), columns.tolist(), ca.DM(np.asarray(values)[keep].tolist()), *shape)
