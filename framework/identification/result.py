"""An identified model, with what is known of its worth."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..checks import InputError
from ..display import table_html
from ..models.step_response import StepResponse
from ..signals import Array
from .pictures import Trends, plot_fit, plot_responses, plot_transforms

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """What `identify` returns.

    Attributes
    ----------
    model : StepResponse
        The model, ready for a controller.
    bands : array like `model.curves`
        Half-widths of the 95 % confidence bands, in each curve's unit. Infinite for an input that never moved.
    pairs : DataFrame by "INPUT->OUTPUT"
        `gain` (for an integrating pair, the slope), its 95 % `band`, `delay` and `settling_time` (to 5 %) in the
        model's time unit, and the `form` that was chosen.
    fits : DataFrame by output
        The fit in per cent on data `held_out` and on the `validation` data, and a `verdict`: good, fair or poor.
    verdict : "good", "fair" or "poor"
        That of the worst output; poor also if an input never moved.
    finding : list of str
        The verdict in plain sentences.
    warnings : list of str
        What is wrong with the test or the model.
    notes : list of str
        What was left out, resampled or assumed.
    transforms : dict by signal
        Where the gain changes with a signal's level, a table for the setting `transforms` of a linear controller.
        The model then holds for small steps at the nominal point, and the fits are those with the transforms.
    description : str
        How the data were read: the kind of file, its layout, its time column and its rows.

    Examples
    --------
    >>> from dmckit.framework import design_test, identify
    >>> from dmckit.plants import single_loop
    >>> test = design_test({"u": 1}, settling_time=20, dt=1, plant=single_loop(), noise=0.01)
    >>> result = identify(test, inputs=["u"], outputs=["y"], method="low-order")
    >>> result.verdict
    'good'
    >>> figure = result.plot_fit()
    """

    model: StepResponse
    bands: Array
    pairs: "pd.DataFrame"
    fits: "pd.DataFrame"
    verdict: str
    finding: list[str]
    warnings: list[str]
    notes: list[str]
    _test: Trends
    _validation: Trends | None
    description: str = ""
    transforms: dict[str, list[tuple[float, float]]] = field(default_factory=dict)

    def plot(self) -> "Figure":
        """The grid of step responses with their confidence bands.

        Examples
        --------
        >>> from dmckit.framework import design_test, identify
        >>> from dmckit.plants import single_loop
        >>> test = design_test({"u": 1}, settling_time=20, dt=1, plant=single_loop(), noise=0.01)
        >>> result = identify(test, inputs=["u"], outputs=["y"], method="low-order")
        >>> result.plot().savefig("responses.png")
        """
        settling_time = self.pairs["settling_time"].fillna(0).max()
        return plot_responses(self.model, self.bands, settling_time)

    def plot_fit(self, validation: bool = False) -> "Figure":
        """The outputs, measured and simulated, and up to six inputs: of the test, or of the `validation` data.

        Examples
        --------
        >>> from dmckit.framework import design_test, identify
        >>> from dmckit.plants import single_loop
        >>> test = design_test({"u": 1}, settling_time=20, dt=1, plant=single_loop(), noise=0.01)
        >>> result = identify(test, inputs=["u"], outputs=["y"], method="low-order")
        >>> result.plot_fit().savefig("fit.png")
        """
        trends = self._validation if validation else self._test
        if trends is None:
            raise InputError("There are no validation data. Give identify a second test as validate.")
        fits = self.fits["validation" if validation else "held_out"]
        return plot_fit(self.model, trends, list(fits))

    def plot_transforms(self) -> "Figure":
        """Each transformed signal against its value, over the tested range."""
        if not self.transforms:
            raise InputError("There are no transforms: no gain was found to change with the level of a signal.")
        return plot_transforms(self.model, self.transforms)

    def __repr__(self) -> str:
        fits = ", ".join(f"{name} {fit:.0f} %" for name, fit in self.fits["held_out"].items())
        return f"<Identification: {self.verdict}; fit on data held out {fits}>"

    def _repr_html_(self) -> str:
        table = self.pairs.reset_index()
        rows = [[float(f"{v:.4g}") if isinstance(v, float) else v for v in row] for row in table.to_numpy().tolist()]
        return table_html(" ".join(self.finding + self.warnings), list(table.columns), rows)
