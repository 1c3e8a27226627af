"""A Matplotlib figure that pyplot doesn't hold on to, yet shows in a notebook or a window."""

import io

from matplotlib.figure import Figure


class ShowableFigure(Figure):
    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=80)
        return picture.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window."""
        import matplotlib.pyplot as plt

        canvas = plt.figure(figsize=tuple(self.get_size_inches())).canvas
        canvas.figure = self
        self.set_canvas(canvas)
        plt.show()
