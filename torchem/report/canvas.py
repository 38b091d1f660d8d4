"""What every figure is built from: a canvas of panels, which draw dots, curves, bands and maps.

Nothing here touches pyplot or matplotlib's settings, so a caller's own plots are unaffected.
"""

import io
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from matplotlib import color_sequences, dates, ticker
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torchem.core.prediction import Prediction
from torchem.data.dataset import MAX_POINTS, Dataset, spread_rows
from torchem.data.rows import Rows
from torchem.report.scores import LEVEL

Array = NDArray[Any]

# Told apart by colour-blind readers too.
BLUE, ORANGE, GREEN, PINK, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#59626e"
COLOURS = [BLUE, ORANGE, GREEN, PINK, GREY, "#e69f00", "#56b4e9", "k", *color_sequences["tab20b"]]
MAX_OUTPUTS = 4
_DPI, _LONGEST_LABEL, _CROWDED = 100, 32, 1000


class Drawing(Figure):
    """A notebook shows a figure that pyplot did not make only if it can draw itself."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            # The report's text still shows a name whose script the font lacks.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            self.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
        return buffer.getvalue()


class Picture(NamedTuple):
    """`name` is the stem of its file."""

    name: str
    caption: str
    figure: Drawing


class Panel(Axes):
    """Axes with the report's kinds of mark. Users' names must have been through `label`."""

    def dots(self, x: ArrayLike, y: ArrayLike, what: str = "", colour: str = GREY) -> None:
        size = 1.5 if np.size(y) > _CROWDED else 3.5
        self.plot(x, y, ".", color=colour, markersize=size, label=what)

    def curves(
        self, points: Iterable[Sequence[ArrayLike]], names: Iterable[str], style: str = "-"
    ) -> None:
        """A colour for each name, and its pair (x, y)."""
        for (x, y), name, colour in zip(points, names, COLOURS):
            self.plot(x, y, style, color=colour, markersize=3, label=name)

    def band(self, band: pd.DataFrame, what: str, colour: str = BLUE, bars: bool = False) -> None:
        """The columns mean, lower, upper and perhaps observed, over the index.

        `bars` suit places that are categories, or that repeat so that a line would zigzag.
        """
        if "observed" in band:
            self.dots(band.index, band.observed, "observed")
        width = 0.4 if len(band) > _CROWDED else 1.2
        self.plot(band.index, band["mean"], "_" if bars else "-", c=colour, lw=width, label=what)
        shade = self.vlines if bars else self.fill_between
        style: dict[str, Any] = {"color": colour, "alpha": 0.25, "lw": 5 if bars else 0}
        shade(band.index, band.lower, band.upper, label=f"{what}: 95% band", **style)

    def colour_map(self, x1: Array, x2: Array, values: Array, colours: str) -> ContourSet:
        contours = self.contourf(x1, x2, values, levels=12, cmap=colours)
        bar = self.inset_axes((1.02, 0, 0.04, 1))
        self.figure.colorbar(contours, cax=bar, ticks=ticker.MaxNLocator(4))
        bar.tick_params(labelsize=7, length=2, pad=1)
        bar.yaxis.get_offset_text().set_fontsize(7)
        return contours

    def own_legend(self, place: Any) -> None:
        """Inside the panel, in place of a share in the figure's."""
        self.legend(loc=place, fontsize=8, frameon=False)

    def log_scale_if_wide(self, values: Array) -> None:
        """For positive values that span more than a factor of twenty."""
        values = values[np.isfinite(values)]
        if values.size and 0 < 20 * values.min() < values.max():
            self.plain_scale("log")
            self.yaxis.set_major_locator(ticker.LogLocator(numticks=6))

    def plain_scale(self, name: str, **options: float) -> None:
        """The default labels go through the mathtext parser, which takes longer than a figure."""
        self.set_yscale(name, **options)
        self.yaxis.set_major_formatter("{x:g}")
        self.yaxis.set_minor_locator(ticker.NullLocator())


class Canvas:
    """Equal panels in reading order. Whatever it leaves out, it says in the caption."""

    def __init__(self, columns: int = 1, width: float = 10.0, panel_height: float = 2.7) -> None:
        self.figure = Drawing(figsize=(width, 1), dpi=_DPI, facecolor="white")
        self.figure.set_layout_engine("none")
        self.notes: list[str] = []
        self._columns = columns
        self._panel_height = panel_height

    def first(self, names: Sequence[object], what: str, most: int = MAX_OUTPUTS) -> list[str]:
        """The labels of those that are drawn."""
        if len(names) > most:
            self.notes.append(f"The first {most:,} of {len(names):,} {what} are shown.")
        return [label(str(name)) for name in names[:most]]

    def sample(self, count: int, most: int = MAX_POINTS) -> Array:
        """The numbers of the rows that are drawn."""
        if count > most:
            self.notes.append(f"A sample of {most:,} rows is drawn.")
        return spread_rows(count, most).numpy()

    def panel(self, title: str, xlabel: str = "", ylabel: str = "", dated: bool = False) -> Panel:
        panel = cast(Panel, self.figure.add_subplot(axes_class=Panel))
        # Giving y spares matplotlib the search for a free place.
        panel.set_title(title, fontsize=10, y=1.0, pad=12)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.ticklabel_format(scilimits=(-3, 6))
        for axis, text in (panel.xaxis, xlabel), (panel.yaxis, ylabel):
            axis.set_label_text(text, fontsize=9)
            axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
            axis.get_offset_text().set_fontsize(8)
        if dated:
            locator = dates.AutoDateLocator(minticks=3, maxticks=7)
            panel.xaxis.set(
                major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator)
            )
        return panel

    def time_panel(self, dataset: Dataset, title: str, ylabel: str = "") -> Panel:
        """Over dates, times or row numbers."""
        xlabel = "" if dataset.dates else "row" if dataset.train.times is None else "time"
        return self.panel(title, xlabel, ylabel, dataset.dates)

    def picture(self, name: str, caption: str) -> Picture:
        """Lay out the panels, under one legend where it hides no data."""
        self._lay_out()
        entries = {
            text: handle
            for axes in self.figure.axes
            if not axes.get_legend()
            for handle, text in zip(*axes.get_legend_handles_labels())
        }
        if entries:
            style: dict[str, Any] = {"loc": "upper center", "frameon": False, "fontsize": 9}
            self.figure.legend([*entries.values()], [*entries], ncols=6, **style)
        return Picture(name, " ".join(dict.fromkeys([caption, *self.notes])), self.figure)

    def _lay_out(self) -> None:
        """Margins are fixed, since a layout engine draws everything twice."""
        rows = math.ceil(len(self.figure.axes) / self._columns)
        width, height = self.figure.get_figwidth(), rows * self._panel_height + 0.3
        self.figure.set_figheight(height)
        left, right, top, bottom, across, down = 0.85, 0.5, 0.7, 0.55, 1.05, 0.95
        grid = self.figure.add_gridspec(
            rows,
            self._columns,
            left=left / width,
            right=1 - right / width,
            top=1 - top / height,
            bottom=bottom / height,
            wspace=across * self._columns / (width - left - right - across * (self._columns - 1)),
            hspace=down * rows / (height - top - bottom - down * (rows - 1)),
        )
        for place, axes in enumerate(self.figure.axes):
            axes.set_subplotspec(grid[place])


def unit_square(title: str, xlabel: str, ylabel: str) -> tuple[Canvas, Panel]:
    """One share against another, with the diagonal."""
    canvas = Canvas(width=4.6, panel_height=4.2)
    panel = canvas.panel(title, xlabel, ylabel)
    panel.plot([0, 1], [0, 1], ":", color="0.6")
    return canvas, panel


def band_of(
    places: Array, prediction: Prediction, output: int = 0, y: Tensor | None = None
) -> pd.DataFrame:
    """One target's predictions, and its values in `y`, as `Panel.band` takes them."""
    lower, upper = prediction.interval(LEVEL)
    columns = {"mean": prediction.mean, "lower": lower, "upper": upper, "observed": y}
    return pd.DataFrame(
        {
            name: array(values.reshape(len(places), -1)[:, output])
            for name, values in columns.items()
            if values is not None
        },
        places,
    )


def break_at_gaps(curves: pd.DataFrame) -> pd.DataFrame:
    """With NaN at each long gap in the index, so that nothing is drawn where there were no rows."""
    steps = np.diff(curves.index)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    gaps = np.flatnonzero(steps > 12 * usual) + 1
    values = np.insert(curves.reset_index().to_numpy(float), gaps, np.nan, axis=0)
    return pd.DataFrame(values[:, 1:], values[:, 0], curves.columns)


def array(values: Tensor) -> Array:
    return values.detach().cpu().double().numpy()


def label(name: str) -> str:
    """A user's name as literal text of bounded length: never mathtext."""
    name = " ".join(name.split())
    if len(name) > _LONGEST_LABEL:
        name = name[: _LONGEST_LABEL - 1] + "…"
    # A legend passes over a name that starts with an underscore.
    return " " * name.startswith("_") + name.replace("$", r"\$")


def row_times(rows: Rows, first: int = 1) -> Array:
    """The rows' times, or else their numbers."""
    return np.arange(first, first + len(rows.y)) if rows.times is None else array(rows.times)
