"""Where some of the drift passes, each member learns the fit's rows again, one after another.

That leaves it a posterior of both parts, and its errors on rows that were still to come. Unlike a
leave-one-out error, those owe nothing to a row's later neighbours.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchem.core.distributions import Predictive
from torchem.core.prediction import OnlineFit, concatenated
from torchem.data.rows import Rows
from torchem.weights.calibration import HeldOut
from torchem.weights.committee.features import as_matrix
from torchem.weights.committee.member import Member
from torchem.weights.covariances import Full
from torchem.weights.em.time_scales import ROWS, Scales, SmallModel
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.stream import Stream

#: The share of the rows that come too early to be judged.
EARLY = 1 / 3
#: The later ones are also predicted in blocks of this many, as if their targets came late.
BLOCK = 48
#: The values of `Passing.surplus` that are tried, and the level of the intervals that it keeps.
SURPLUSES, LEVEL = (0.0, *(2 ** (power / 2) for power in range(-6, 6))), 0.95
#: The logs of the factors on the passing part that are tried for labels and counts.
LARGER = 0.0, 1.0, 2.0


def replayed(
    members: Sequence[Member], leader: int, rows: Rows, counts: Tensor
) -> list[HeldOut] | None:
    """Each member's predictions of the rows, which are in time order. None if no drift passes."""
    models = [member.two_scales for member in members if member.two_scales]
    for member in members:
        member.two_scales = None
    # The scales of the leading member serve all.
    if len(models) < len(members) or (scales := models[leader][0].likeliest()) is None:
        return None
    counts = torch.cat([0 * counts[: (early := int(EARLY * len(counts)))], counts[early:]])

    def held_out(at: int, scales: Scales) -> HeldOut:
        return HeldOut(_replayed(members[at], *models[at], rows, scales), as_matrix(rows.y), counts)

    if not models[leader][0].is_additive:
        # Linearised labels and counts show too little of a drift (Breslow and Lin 1995).
        tried = map(scales.larger, LARGER)
        scales = max(tried, key=lambda one: held_out(leader, one).log_probs() @ counts.amax(1))
    return [held_out(at, scales) for at in range(len(members))]


def _replayed(
    member: Member, small: SmallModel, parameters: Parameters, rows: Rows, scales: Scales
) -> Predictive:
    state, count = member.learned, len(rows.y)
    parameters, passing = small.applied(parameters, scales)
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
    starts = range(max(int(EARLY * count), count - ROWS), count, BLOCK)
    fits, late = [member._update(rows.take(slice(starts[0])))], []
    for start in starts:
        block = rows.take(slice(start, start + BLOCK))
        if small.is_additive:
            late.append(member._predict(block.x, block.times))
        fits.append(member._update(block))
    assert state.fitted.passing is not None
    surplus = _surplus(concatenated(fits[1:]), concatenated(late)._predictive) if late else 0.0
    state.posterior = state.fitted._replace(passing=state.fitted.passing._replace(surplus=surplus))
    state.stream = Stream(gate_width=state.stream.gate_width)  # No file may hold the last rows.
    return concatenated(fits)._predictive


def _surplus(at_once: OnlineFit, late: Predictive) -> float:
    """With which intervals cover late rows as often as they cover the next one."""
    y, usual = at_once._y, at_once._predictive
    reach = ((y - usual.mean).square() / usual.variance).nanquantile(LEVEL)
    tried, growth = y.new_tensor(SURPLUSES), (late.variance - usual.variance).clamp(min=0)
    squares = (y - late.mean).square() / (late.variance + tried[:, None, None] * growth)
    return float(tried[(squares.flatten(1).nanquantile(LEVEL, 1) - reach).abs().argmin()])
