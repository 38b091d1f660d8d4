"""What the figures share: a grid of panels, colours, labels, and rendering to PNG.

Nothing here touches pyplot or matplotlib's settings, so a caller's own plots are unaffected.
"""

import io
import warnings
from typing import Any, NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

Array = NDArray[Any]

# Told apart by colour-blind readers too.
BLUE, ORANGE, GREEN, PINK, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#59626e"
_DPI = 100


class Picture(NamedTuple):
    """A rendered figure. `name` is the stem of its file."""

    name: str
    caption: str
    png: bytes
    width: int
    height: int


class Canvas:
    """A grid of equal panels. Margins are fixed, since a layout engine draws everything twice."""

    def __init__(
        self, rows: int, columns: int, width: float = 10.0, panel_height: float = 3.0
    ) -> None:
        height = rows * panel_height + 0.3
        self.figure = Figure(figsize=(width, height), dpi=_DPI, facecolor="white")
        self.figure.set_layout_engine("none")
        left, right, top, bottom, across, down = 0.85, 0.5, 0.7, 0.55, 0.9, 0.95
        inner_width = (width - left - right - across * (columns - 1)) / columns
        inner_height = (height - top - bottom - down * (rows - 1)) / rows
        self.grid = self.figure.add_gridspec(rows, columns, wspace=across / inner_width)
        self.grid.update(left=left / width, right=1 - right / width, hspace=down / inner_height)
        self.grid.update(top=1 - top / height, bottom=bottom / height)

    def panel(self, row: int, column: int, title: str, xlabel: str = "", ylabel: str = "") -> Axes:
        """Add a panel. Users' names must have been through `label`."""
        axes = self.figure.add_subplot(self.grid[row, column])
        # Giving y spares matplotlib the search for a free place.
        axes.set_title(title, fontsize=10, y=1.0, pad=12)
        axes.set_xlabel(xlabel, fontsize=9)
        axes.set_ylabel(ylabel, fontsize=9)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.ticklabel_format(scilimits=(-3, 6))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            axis.get_offset_text().set_fontsize(8)
        return axes

    def legend(self) -> None:
        """One legend above all panels, where it hides no data."""
        entries: dict[str, Artist] = {}
        for axes in self.figure.axes:
            handles, names = axes.get_legend_handles_labels()
            entries |= dict(zip(names, handles, strict=True))
        self.figure.legend(
            [*entries.values()], [*entries], loc="upper center", ncols=6, frameon=False, fontsize=9
        )

    def picture(self, name: str, caption: str) -> Picture:
        """Render the figure."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            # The report's text still shows a name whose script the font lacks.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            self.figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
        width, height = self.figure.canvas.get_width_height()
        return Picture(name, caption, buffer.getvalue(), width, height)
