"""The frequencies at which a loop is analysed, and the responses of its parts there."""

import numpy as np

from ...framework.signals import Array

# Responses are taken just outside the unit circle, which leaves the integrators inside. A mode that grows by less
# than this in a sample counts as stable.
OUTSIDE = 1e-6

# How many frequencies. They must be so close that no phase changes by half a turn from one to the next.
LOGARITHMIC = 350  # from below OUTSIDE on, for the slow modes
EVEN = 200
FOR_EACH_DEAD_SAMPLE = 12  # a sample of dead time adds half a turn
MOST_EVEN = 2000

CHUNK = 256  # samples of a curve that are summed at once, which bounds the memory


class Frequencies:
    """From rest to half the sampling rate.

    Attributes
    ----------
    angles : in radians a sample
    back : 1/z at each, which is one sample of delay
    """

    def __init__(self, dead_samples: int, density: int = 1) -> None:
        even = np.linspace(0, np.pi, density * min(EVEN + FOR_EACH_DEAD_SAMPLE * dead_samples, MOST_EVEN))
        logarithmic = np.geomspace(OUTSIDE / 10, np.pi, density * LOGARITHMIC)
        self.angles = np.unique(np.concatenate([even, logarithmic]))
        self.back = np.exp(-1j * self.angles) / (1 + OUTSIDE)
        self._powers = np.vander(self.back, CHUNK, increasing=True)

    def of(self, curves: Array) -> Array:
        """Σ curves[i]·backⁱ from i = 1 on, for curves that end on a straight line.

        Their second differences end, so this is the sum of those, over (1 − back)².
        """
        shape = curves.shape[1:]
        bends = np.diff(curves[1:], 2, axis=0, prepend=np.zeros((2, *shape))).reshape(len(curves) - 1, -1)
        total = np.zeros((len(self.back), bends.shape[1]), dtype=complex)
        for start in range(0, len(bends), CHUNK):
            chunk = bends[start : start + CHUNK]
            total += (self.back ** (start + 1))[:, None] * (self._powers[:, : len(chunk)] @ chunk)
        return (total / (1 - self.back[:, None]) ** 2).reshape(len(total), *shape)

    def states(self, a: Array, driven: Array) -> Array:
        """The x of  x(k) = a·x(k − 1) + driven(k),  as (frequency, state, column). `driven` may lack the frequencies.

        In the Schur form of `a`, each state follows from the later ones, at all frequencies at once.
        """
        from scipy.linalg import matrix_balance, schur

        balanced, (sizes, _) = matrix_balance(a, permute=False, separate=True)  # so that the units don't count
        triangle, basis = schur(balanced, output="complex")
        n, columns = driven.shape[-2:]
        shape = (n, len(self.back), columns)
        # A row for each state, with all frequencies and columns side by side, so that each product is a large one.
        by_state = np.broadcast_to(driven / sizes[:, None], (len(self.back), n, columns)).swapaxes(0, 1)
        back = np.repeat(self.back, columns)
        x = basis.conj().T @ by_state.reshape(n, len(back))
        for i in reversed(range(n)):
            from_later = triangle[i, i + 1 :] @ x[i + 1 :]
            x[i] = (x[i] + back * from_later) / (1 - back * triangle[i, i])
        return np.asarray((sizes[:, None] * (basis @ x)).reshape(shape).swapaxes(0, 1))
