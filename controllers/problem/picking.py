"""Products with a sparse matrix whose rows mostly pick one entry, as a residual picks one sample of one output."""

import numpy as np

from ...framework.signals import Array, Expr


class PickingMatrix:
    """Those rows are taken by index. For a small problem, SciPy's checks would take longer than the product."""

    def __init__(self, matrix: Expr) -> None:
        """`matrix` is a numeric one of CasADi's."""
        rows = matrix.sparse().tocsr()
        counts = np.diff(rows.indptr)
        picks = counts == 1
        entries = rows.indptr[:-1][picks]
        self._picked = np.zeros(len(counts), dtype=np.intp)
        self._picked[picks] = rows.indices[entries]
        self._factors = np.zeros((len(counts), 1))
        self._factors[picks, 0] = rows.data[entries]
        self._sums = np.flatnonzero(counts > 1)
        self._summing_rows = rows[self._sums]

    def dot(self, dense: Array) -> Array:
        product: Array = dense.take(self._picked, axis=0)
        if self._factors.shape != product.shape:  # a factor for each entry is quicker than one for each row
            self._factors = np.repeat(self._factors[:, :1], product.shape[1], axis=1)
        product *= self._factors
        if len(self._sums):
            product[self._sums] = self._summing_rows @ dense
        return product
