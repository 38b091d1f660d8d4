"""How the time of an iteration grows: `python benchmarks/scaling.py [SECTION ...]`."""

import tempfile
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path

import timing
from matplotlib.figure import Figure
from timing import Row
from workload import (
    HELD,
    drifting_arm,
    mean_iteration,
)

PLOT = Path(__file__).parents[1] / "docs" / "images" / "scaling.png"
ITERATIONS = HELD + 5
Sizes = list[tuple[int, int]]


def more_rows(smoke: bool) -> list[Sizes]:
    """One series of (rows, weights) for each network, with ten times the rows at each step."""
    if smoke:
        return [[(200, 22), (2000, 22)]]
    return [[(200, 102), (2000, 102), (20_000, 102)], [(500, 502), (5000, 502)]]


def more_weights(smoke: bool) -> Sizes:
    return [(500, m) for m in ((22, 52) if smoke else (52, 102, 252, 502, 1002, 2002))]


@cache
def measured(rows: int, weights: int) -> dict[str, float]:
    repeats = 3 if rows * weights < 10**5 else 1
    return mean_iteration(drifting_arm(rows, weights), ITERATIONS, repeats)


def steps(sizes: Sizes, at_most: float | None = None) -> Iterator[Row]:
    name = "{} rows, {} weights".format
    for before, after in pairwise(sizes):
        for span, seconds in measured(*after).items():
            reference = measured(*before)[span]
            yield Row(f"{name(*after)}, {span}", seconds, name(*before), reference, at_most)


def rows(smoke: bool) -> Iterator[Row]:
    """The time of an iteration with ten times the rows"""
    for sizes in more_rows(smoke):
        yield from steps(sizes, at_most=12)


def weights(smoke: bool) -> Iterator[Row]:
    """The time of an iteration with more weights"""
    return steps(more_weights(smoke))


def plot(smoke: bool) -> Iterator[Row]:
    """Both, drawn"""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    names = ("rows", "weights")
    for axis, series in enumerate((more_rows(smoke), [more_weights(smoke)])):
        panel, power = panels[axis], axis + 1
        for sizes in series:
            x = [size[axis] for size in sizes]
            y = [measured(*size)[f"iterations 1-{ITERATIONS}"] for size in sizes]
            panel.loglog(x, y, "o-", label=f"{sizes[0][1 - axis]:,} {names[1 - axis]}")
            (guide,) = panel.loglog(x, [y[-1] * (n / x[-1]) ** power for n in x], ":", color="grey")
        guide.set_label(("∝ rows", "∝ weights²")[axis])
        panel.set_xlabel(names[axis].capitalize())
        panel.minorticks_off()
        panel.grid(alpha=0.3)
        panel.legend(frameon=False)
    panels[0].set_ylabel("Seconds per EM iteration")
    path = Path(tempfile.gettempdir()) / PLOT.name if smoke else PLOT
    figure.savefig(path, dpi=130)
    print(f"Wrote {path}")
    return iter(())


if __name__ == "__main__":
    timing.main(__doc__, {run.__name__: run for run in (rows, weights, plot)})
