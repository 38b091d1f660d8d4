"""Where some of the drift passes, each member learns the fit's rows again, one after another.

That leaves it a posterior of both parts, and its errors on rows that were still to come. Unlike a
leave-one-out error, those owe nothing to a row's later neighbours.
"""

import copy
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchem.core.distributions import Predictive
from torchem.core.prediction import OnlineFit, concatenated
from torchem.data.rows import Rows
from torchem.weights.calibration import HeldOut
from torchem.weights.committee.features import as_matrix
from torchem.weights.committee.member import Member
from torchem.weights.covariances import Full
from torchem.weights.em.drift import LEAST_EVIDENCE
from torchem.weights.em.time_scales import ROWS, Scales
from torchem.weights.passing import Passing
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.state import Posterior

#: The share of the rows that come too early to be judged.
EARLY = 1 / 3
#: The later ones are also predicted in blocks of this many, as if their targets came late.
BLOCK = 48
#: The values of `Passing.surplus` that are tried, and the level of the intervals that it keeps.
SURPLUSES, LEVEL = (0.0, *(2 ** (power / 2) for power in range(-6, 6))), 0.95
#: The changes of the `Scales` that are tried in turn for labels and counts.
MOVES = *[(0, 0, 1, 1, 1, 0)] * 3, (0, 0, 0, 0, 0, -1), (0, 2, 0, 0, 0, 0)
#: A member with a smaller share keeps its random walk alone, and stands by for a lasting change.
STANDBY = 0.1


class Replay(NamedTuple):
    posterior: Posterior
    #: Each row as it was predicted from those before it, and the later ones' score when late too.
    at_once: HeldOut
    score: float


def replayed(
    members: Sequence[Member], shares: Tensor, rows: Rows, counts: Tensor
) -> list[Replay] | None:
    """The rows are in time order. None if no drift passes. The members stay as they are."""
    models = [member.two_scales for member in members if member.two_scales]
    for member in members:
        member.two_scales = None
    if len(models) < len(members):
        return None
    counts = torch.cat([0 * counts[: (early := int(EARLY * len(counts)))], counts[early:]])

    @cache
    def replay(at: int, scales: Scales | None) -> Replay:
        small, parameters = models[at]
        given = small.applied(parameters, scales) if scales else (parameters, None)
        return _replay(members[at], *given, rows, counts)

    # The leading member's scales serve all. One with hidden units would be judged by its luck.
    leader = int((shares - shares.new_tensor([one.design.hidden for one in members])).argmax())
    scales, evidence = models[leader][0].likeliest()
    if not models[leader][0].is_additive and (evidence > 0 or models[leader][1].Q.any()):
        # Linearised labels and counts show too little of a drift (Breslow and Lin 1995).
        for move in MOVES:
            tried = scales, Scales(*np.add(scales, move).tolist())
            scales = max(tried, key=lambda one: replay(leader, one).score)
        evidence = replay(leader, scales).score - replay(leader, None).score
    return [replay(at, scales) for at in range(len(members))] if evidence > LEAST_EVIDENCE else None


def _replay(
    member: Member, parameters: Parameters, passing: Passing | None, rows: Rows, counts: Tensor
) -> Replay:
    member = copy.deepcopy(member)
    state, count, y = member.learned, len(rows.y), as_matrix(rows.y)
    rows = rows._replace(times=rows.clock(state.fitted.first_time, state.units.time_step))
    if rows.weights is not None:
        rows = rows._replace(weights=rows.weights * state.units.weight)
    state.posterior = state.fitted._replace(
        parameters=parameters,
        # From the prior's mean, all hidden units would stay alike.
        mean=state.fitted.knots[0] if member.design.hidden else parameters.mu,
        covariance=Full.of(parameters.Pi),
        last_time=state.fitted.first_time - state.units.time_step,
        passing=passing,
    )
    first = max(int(EARLY * count), count - ROWS)
    fits, ahead = [member._update(rows.take(slice(first)))], []
    for start in range(first, count, BLOCK):
        block = rows.take(slice(start, start + BLOCK))
        ahead.append(member._predict(block.x, block.times))
        fits.append(member._update(block))
    at_once = HeldOut(concatenated(fits)._predictive, y, counts)
    late = HeldOut(concatenated(ahead)._predictive, y[first:], counts[first:])
    score = sum(float(one.log_probs() @ one.entry_counts.amax(1)) for one in (at_once, late)) / 2
    posterior = state.fitted
    if posterior.passing and member.observations.is_additive:
        surplus = _surplus(concatenated(fits[1:]), late.predictive)
        posterior = posterior._replace(passing=posterior.passing._replace(surplus=surplus))
    return Replay(posterior, at_once, score)


def _surplus(at_once: OnlineFit, late: Predictive) -> float:
    """With which intervals cover late rows as often as they cover the next one."""
    y, usual = at_once._y, at_once._predictive
    reach = ((y - usual.mean).square() / usual.variance).nanquantile(LEVEL)
    tried, growth = y.new_tensor(SURPLUSES), (late.variance - usual.variance).clamp(min=0)
    squares = (y - late.mean).square() / (late.variance + tried[:, None, None] * growth)
    return float(tried[(squares.flatten(1).nanquantile(LEVEL, 1) - reach).abs().argmin()])
