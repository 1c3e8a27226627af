"""LAPACK's solvers without NumPy's checks, which take several times as long as the solve of a small system."""

from functools import cache
from importlib import import_module
from types import ModuleType

from ...framework.signals import Array


@cache
def _routines() -> ModuleType:
    """SciPy is slow to import, so that waits for the first solve."""
    return import_module("scipy.linalg.lapack")


def solve(matrix: Array, right_side: Array) -> Array | None:
    """None if the matrix is singular."""
    _, _, solution, has_failed = _routines().dgesv(matrix, right_side)
    return None if has_failed else solution


def solve_definite(matrix: Array, right_side: Array) -> Array | None:
    """By Cholesky's factors. None unless the matrix is positive definite."""
    _, solution, has_failed = _routines().dposv(matrix, right_side)
    return None if has_failed else solution
