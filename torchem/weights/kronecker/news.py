"""What new rows say of a model before it learns them."""

import math
from typing import NamedTuple

import torch

from torchem.core.distributions import moderating
from torchem.weights.kronecker import classes
from torchem.weights.kronecker.covariance import Kronecker
from torchem.weights.kronecker.measured import Measured
from torchem.weights.kronecker.scores import Scores
from torchem.weights.specification import Specification
from torchem.weights.state import State

#: Drift is looked for where the new rows' loss is this many standard errors, and nats, too high.
ALARM, LEAST_EXCESS = 3.0, 0.1
#: In judging its confidence, a model is first believed as much as this many rows.
BELIEVED = 100
#: The most by which rows of another subject make the prior firmer.
MOST_NOVELTY = 100.0


class News(NamedTuple):
    #: The rows' mean loss, and whether it is clearly above the expected one.
    loss: float
    is_excessive: bool
    #: The labels' squared errors over the variance that the earlier rows' Fisher information holds.
    #: A network that fits its rows has almost none, and so its posterior is this much too weak.
    overconfidence: float


def news_of(spec: Specification, state: State, scores: Scores) -> News:
    """A new mix of classes is no drift: it is judged after its offsets, new classes not at all."""
    likelihood, P, calibration = (
        spec.likelihood_of(state),
        state.fitted.covariance,
        state.calibration,
    )
    assert isinstance(P, Kronecker)
    f, variances, y, counts = scores
    R, expected = state.fitted.parameters.mean_noise, P.expected_loss
    f = f / calibration.temperature
    if likelihood.has_labels:
        f = f * moderating(variances, calibration.moderation)
    if P.class_counts is not None:
        is_known = P.class_counts.to(f) > 0
        if likelihood.is_exclusive:
            y = y.where(y[:, is_known].sum(1, keepdim=True) > 0, math.nan)
        else:
            y = y.where(is_known.all(1), math.nan)
        counts = counts * ~y.isnan().all(1)
        f = f + classes.label_shift(P.class_counts.to(f), classes.counts_of(y, counts, likelihood))
    shares, mask = counts / counts.sum(), y.isnan() | (counts == 0)[:, None]
    losses = -likelihood.log_densities(f, y, R).masked_fill(mask, 0).sum(1).double()
    mean, rows = float(shares @ losses), float(1 / shares.square().sum())
    overconfidence = 1.0
    if likelihood.has_labels and rows > 0:
        squares = (y - likelihood.mean(f)).masked_fill_(mask, 0).square_().sum(1).double()
        ratio = float(shares @ squares) / (float(R.diagonal().mean()) * f.shape[1])
        overconfidence = max(1.0, (rows * ratio + BELIEVED) / (rows + BELIEVED))
    if expected is None or not rows > 1.5:
        return News(mean, False, overconfidence)
    if P.class_counts is not None:
        # A more even mix is harder to tell apart, and the probabilities say by how much.
        p = likelihood.mean(f)
        entropies = torch.special.entr(p) + (not likelihood.is_exclusive) * torch.special.entr(
            1 - p
        )
        expected = max(expected, float(shares @ entropies.masked_fill(mask, 0).sum(1)))
    error = math.sqrt(float(shares @ (losses - mean).square()) / (rows - 1))
    return News(mean, mean - expected > max(ALARM * error, LEAST_EXCESS), overconfidence)


def novelty_of(P: Kronecker, seen: Measured, size: float) -> float:
    """Rao's score statistic g'P g over its expectation, tr(P F) (1 + size).

    g and F are the new rows' gradient and information, and `size` is their number over the earlier
    rows'. Rows of another subject move the logits far, until classes that were nearly impossible
    become likely. The curvature at the old weights does not see that coming.
    """
    statistic = expected = 0.0
    for old, prior, new, g in zip(P.layers, P.values.tolist(), seen.factors, seen.gradients):
        statistic += float((old.into(g).square() / (old.spectrum + prior)).sum())
        expected += float((old.projected(new) / (old.spectrum + prior)).sum())
    return min(statistic / max(expected * (1 + size), 1e-30), MOST_NOVELTY)
