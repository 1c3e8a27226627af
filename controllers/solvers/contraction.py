"""How much of its error the first Gauss-Newton iteration leaves, as earlier samples have shown."""

from ..base.state import State, stored_floats

WITHOUT_EXPERIENCE = 0.1  # a plant that is far from linear leaves about this share
LEAST = 3e-4  # a step in a direction where the plant is linear says little of the others
AGEING = 1.15  # each use raises the estimate by this, which doubles it in five samples; so it is measured again


class FirstContraction:
    """The size of the second step over that of the first, θ = s₂/s₁. The error that the first leaves is about θ·s₁.

    While the loop is calm, θ changes little from one sample to the next. So a second iteration that would only confirm
    the first can be spared, as in the Newton iteration of RADAU5 (Hairer and Wanner, section IV.8).
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._size = 0.0  # s₁, where θ was measured; 0 if it never was
        self._contraction = WITHOUT_EXPERIENCE

    def expected(self, size: float) -> float:
        """For a first step of this size. The error grows with its square, so a longer step leaves a larger share."""
        if not self._size:
            return WITHOUT_EXPERIENCE
        growth = max(size / self._size, 1)
        return min(self._contraction * growth, WITHOUT_EXPERIENCE)

    def note_measured(self, first_size: float, second_size: float) -> None:
        self._size = first_size
        self._contraction = min(max(second_size / first_size, LEAST), WITHOUT_EXPERIENCE)

    def note_used(self) -> None:
        self._contraction = min(AGEING * self._contraction, WITHOUT_EXPERIENCE)

    def state(self) -> State:
        return {"contraction": [self._size, self._contraction]}

    def restore(self, state: State) -> None:
        self.reset()
        if "contraction" in state:  # the first release has none, nor has a solver that doesn't iterate
            self._size, self._contraction = stored_floats(state, "contraction", 2)
