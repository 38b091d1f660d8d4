"""The figures of a `SwitchingAR` run: the coloured track, and the transition diagram."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.patches import Circle, FancyArrowPatch
from torch import Tensor

from torchem.report.axes import shown_targets
from torchem.report.canvas import BLUE, GREEN, GREY, ORANGE, PINK, Canvas, Picture
from torchem.report.sampling import array
from torchem.switching.tracker import Regimes

_MOST_ROWS, _LEAST_CHANCE = 600, 0.005


def _colour(index: int) -> Any:
    return (BLUE, ORANGE, GREEN, PINK)[index] if index < 4 else colormaps["tab20b"](index % 20)


def draw_segmentation(z: Tensor, found: Regimes, target_names: list[str]) -> Picture:
    names, note = shown_targets(target_names)
    probs, mean, seen = (array(part[:_MOST_ROWS]) for part in (found.probs, found.mean, z))
    rows, classes = np.arange(1, len(probs) + 1), probs.argmax(1)
    canvas = Canvas(len(names) + 1, 1, panel_height=2.3)
    for column, name in enumerate(names):
        axes = canvas.panel(column, 0, name)
        axes.plot(rows, seen[:, column], color=GREY, linewidth=0.5, label="observed")
        for index in range(probs.shape[1]):
            own = classes == index
            axes.scatter(
                rows[own], mean[own, column], 8, color=_colour(index), label=f"class {index}"
            )
        axes.set_xlim(0.5, len(rows) + 0.5)
    axes = canvas.panel(len(names), 0, "Class probabilities", "row")
    axes.stackplot(rows, probs.T, colors=[*map(_colour, range(probs.shape[1]))], step="mid")
    axes.set(xlim=(0.5, len(rows) + 0.5), ylim=(0, 1))
    canvas.legend()
    caption = f"The first {len(rows):,} training rows, coloured by their most probable class.{note}"
    return canvas.picture("segmentation", caption)


def draw_transitions(M: Tensor) -> Picture:
    chances, canvas = array(M), Canvas(1, 1, width=6, panel_height=5.2)
    axes = canvas.panel(0, 0, "Transitions from one row to the next")
    angles = np.pi / 2 + 2 * np.pi * np.arange(len(chances)) / len(chances)
    places, radius = np.column_stack([np.cos(angles), np.sin(angles)]), min(0.3, 2 / len(chances))
    for index, place in enumerate(places):
        axes.add_patch(Circle(place, radius, color=_colour(index), zorder=3))
        text = f"class {index}\nstays {chances[index, index]:.2f}"
        axes.text(place[0], place[1], text, color="white", ha="center", va="center", fontsize=9)
    for source, target in np.argwhere(
        (chances >= _LEAST_CHANCE) & ~np.eye(len(chances), dtype=bool)
    ):
        way = places[target] - places[source]
        way /= np.linalg.norm(way)
        aside = 0.07 * np.array([way[1], -way[0]])
        start, stop = places[source] + radius * way + aside, places[target] - radius * way + aside
        chance, colour = chances[source, target], _colour(source)
        style = {"arrowstyle": "-|>", "mutation_scale": 15, "linewidth": 1 + 6 * chance}
        axes.add_patch(FancyArrowPatch(tuple(start), tuple(stop), color=colour, **style))
        x, y = (start + stop) / 2 + 1.9 * aside
        axes.text(x, y, f"{chance:.2f}", color=colour, ha="center", va="center", fontsize=9)
    axes.set(xlim=(-1.4, 1.4), ylim=(places[:, 1].min() - 0.4, 1.4), aspect="equal")
    axes.set_axis_off()
    return canvas.picture("transitions", f"Transitions rarer than {_LEAST_CHANCE} are left out.")
