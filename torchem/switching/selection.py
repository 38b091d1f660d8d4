"""The number of classes and the order, chosen by BIC over the search for a start."""

import math
from dataclasses import replace
from typing import NamedTuple

from torchem.switching.m_step import unknowns
from torchem.switching.settings import Plan
from torchem.switching.start import start
from torchem.switching.track import Track

#: Each count goes up until this many more have gained nothing.
MOST_CLASSES, MOST_ORDER, PATIENCE = 20, 6, 2
RESTARTS = 5


class Score(NamedTuple):
    """One number of classes and one order that were tried."""

    classes: int
    order: int
    #: Lower is better.
    bic: float
    chosen: bool = False


def compared(plan: Plan, track: Track, classes: int | None, order: int | None) -> list[Score]:
    """BIC = penalty − 2·objective, over each count that is None. All orders see the same rows."""
    rows, scores = track.rows, list[Score]()
    longest = order if order is not None else min(MOST_ORDER, (max(rows.lengths) - 1) // 4)
    spans = [span for span in rows.spans if span.stop - span.start > longest]
    for lags in range(longest + 1) if order is None else [order]:
        if scores and lags > _best(scores).order + PATIENCE:
            break
        later = rows.take([slice(span.start + longest - lags, span.stop) for span in spans])
        of_order, cut = list[Score](), replace(track, rows=later, order=lags)
        for count in [classes] if classes else range(1, MOST_CLASSES + 1):
            if of_order and (
                count > _best(of_order).classes + PATIENCE or 10 * count > len(cut.stacked)
            ):
                break
            tried = plan._replace(orders=[lags] * count, restarts=min(plan.restarts, RESTARTS))
            objective = start(tried, cut).objective
            of_order.append(Score(count, lags, _penalty(tried, cut) - 2 * objective))
        scores += of_order
    return [score._replace(chosen=score is _best(scores)) for score in scores]


def _best(scores: list[Score]) -> Score:
    return min(scores, key=lambda score: score.bic)


def _penalty(plan: Plan, track: Track) -> float:
    """log(rows of a class / 2π) for each class parameter, and 2 for each of M's.

    A class's parameters are determined by its own rows, and M's by only a few switches.
    """
    classes, dim, places = len(plan.orders), track.dim, unknowns(plan, track.dim, track.x.device)
    forms = {"full": dim * (dim + 1) // 2, "diagonal": dim, "scalar": 1, "fixed": 0}
    Q = forms[plan.structure["Q"]] * (1 if "Q" in plan.shared else classes)
    each = max(2.0, math.log(len(track.stacked) / classes / (2 * math.pi)))
    return each * (len(places[places >= 0].unique()) + Q) + 2 * classes * (classes - 1)
