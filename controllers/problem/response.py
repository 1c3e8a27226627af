"""What the nominal step responses say about a problem: default horizons, and how soon the inputs reach an output."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...framework.signals import Array


@dataclass(frozen=True, eq=False)
class Response:
    """Unit step responses to the inputs, as (sample, output, input), until they have settled.

    `ramps` marks the pairs that keep a slope, and `jumps` the outputs that can jump with a move. `growth` is by how
    much an unstable plant's fastest mode grows in a sample, as a logarithm.
    """

    curves: Array
    ramps: Array
    jumps: Array
    growth: float = 0.0

    def pick(self, output: int) -> "Response":
        return Response(self.curves[:, [output]], self.ramps[[output]], self.jumps[[output]], self.growth)

    def upto(self, n: int) -> Array:
        """The curves for samples 0 … n."""
        more = np.arange(1, max(n + 2 - len(self.curves), 0))[:, None, None]
        rise = (self.curves[-1] - self.curves[-2]) * self.ramps
        return np.concatenate([self.curves[: n + 1], self.curves[-1] + rise * more])

    def tamed(self, n: int) -> Array:
        """The same without the growth of an unstable mode, as a measure of what a move does."""
        since = np.maximum(np.arange(n + 1)[:, None, None] - self.first, 0)
        return np.asarray(self.upto(n) * np.exp(-self.growth * since))

    @cached_property
    def connected(self) -> Array:
        return np.asarray(self.curves.any(axis=0))

    @cached_property
    def first(self) -> Array:
        """The first sample after a move at which each pair responds."""
        return np.asarray((self.curves[1:] != 0).argmax(axis=0) + 1)

    def rise(self, fraction: float) -> Array:
        """The sample at which each pair has come this far. Ramps count as slow lags."""
        size = np.abs(self.curves)
        lag = 13.0 if not self.growth else min(13.0, 1.5 / self.growth)
        endless = self.first + np.ceil(-lag * np.log(1 - fraction))
        # An inverse response or a hump may be larger than the gain, but it isn't what must be waited for.
        final = np.where(size[-1] > 0.1 * size.max(axis=0), size[-1], 0)
        settles = (self.curves * np.sign(self.curves[-1]) >= fraction * final).argmax(axis=0)
        settles = np.maximum(settles, (size >= fraction * size.max(axis=0)).argmax(axis=0))
        return np.asarray(np.where(self.ramps | bool(self.growth), endless, settles) * self.connected, dtype=int)

    def default_horizon(self, outputs: Array) -> int:
        """Long enough to see 90 % of each response of these outputs, but at most 100 samples past the dead times."""
        rise, first = self.rise(0.9)[outputs], (self.first * self.connected)[outputs].max(initial=1)
        return int(np.clip(rise.max(initial=0), first + 9, first + 99))


def authority(curves: Array, final: Array) -> Array:
    """How far the inputs reach each output at each sample, as a share of their largest effect within the horizon.

    `curves` are (sample, output, input) for steps of a typical size, and `final` has the sign that each ends with.
    The share is zero in the dead time, and while the response still goes the wrong way.
    """
    peak = np.take_along_axis(curves, np.abs(curves).argmax(axis=0)[None], axis=0)[0]
    forward = curves * np.sign(np.where(np.abs(final) > 0.1 * np.abs(peak), final, peak))
    forward = np.where(forward.max(axis=0) > 0, forward, -forward)  # the horizon ends before it turns
    reach = np.maximum.accumulate(np.maximum(forward, 0).max(axis=2, initial=0), axis=0)
    return np.asarray(reach / np.where(reach[-1] > 0, reach[-1], 1))
