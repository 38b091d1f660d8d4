"""Targets far from all others: a group that the inputs explain, or gross errors.

The noise is taken to be contaminated (Box and Tiao 1968). A first member sees the targets as they
are. Where its leave-one-out predictions reach a far target, every member learns that in full. Where
they do not, the row counts as an outlier does in `update`: the further off, the less it weighs.
"""

import torch
from torch import Tensor

from torchem.data.rows import Rows
from torchem.errors import silenced, warn
from torchem.numerics.statistics import ranges_of
from torchem.weights.committee.design import Kind, designs
from torchem.weights.committee.features import as_matrix, reach_of
from torchem.weights.committee.member import Member
from torchem.weights.em.leave_one_out import Distinct
from torchem.weights.likelihoods.builtin import Gaussian

PILOT = Kind("plain", 0, kernel=True, pseudo_counts=0.01, varying_noise=False)
#: A prediction explains a far target if it goes this share of the way there.
EXPLAINED = 0.25
#: More unexplained targets than this are the noise's own tail, which the mean must include.
MOST_ERRORS = 3


def with_errors_doubted(given: Rows) -> tuple[Tensor, Tensor] | None:
    """The targets and weights, with each gross error held to the others' range. None if none."""
    raw = as_matrix(given.y)
    weights = torch.ones_like(raw[:, 0]) if given.weights is None else given.weights
    y = raw.where(weights[:, None] > 0, torch.nan)
    middle, reach = reach_of(y)
    distances = ((y - middle).abs() / reach).nan_to_num()
    held = y.clamp(*ranges_of(y.where(distances <= 1, torch.nan)))
    is_open, is_error = distances > 1, torch.zeros_like(y, dtype=torch.bool)
    # The furthest are judged first, since an error among them would hide what explains the rest.
    while is_open.any():
        is_next = is_open & (distances >= EXPLAINED * (distances * is_open).amax(0))
        rows = Rows(given.x, held.where(is_error, y), None, weights * ~is_error.any(1))
        is_error |= is_next & ~_are_explained(rows, middle)
        is_open &= ~is_next
    is_error &= is_error.sum(0) <= MOST_ERRORS
    if not is_error.any():
        return None
    warn(
        f"No input explains {int(is_error.sum())} of the targets, such as {y[is_error][0]:.6g}, "
        "which lie far from all others. They are taken for outliers, and hardly count."
    )
    weights = weights / distances.where(is_error, 1).amax(1).clamp(max=1e3) ** 4
    y = held.where(is_error, raw).view(given.y.shape)
    return y.to(given.y.dtype if given.y.is_floating_point() else torch.float32), weights


def _are_explained(given: Rows, middle: Tensor) -> Tensor:
    rows = Distinct.of(given, merge=True).rows
    design = next(designs(as_matrix(rows.x), rows.y, Gaussian(), [PILOT]))
    pilot = Member(design, "gaussian", drift=False)
    with silenced():
        pilot.begin([given])
        while not pilot.converged:
            pilot.iterate()
        pilot.end()
    left_out = pilot.left_out._predictive
    reached = (left_out.mean - middle) / (given.y - middle)
    # A row that alone has some input has no witness. Only its own prediction is then unsure.
    is_alone = left_out.variance > 100 * left_out.variance.quantile(0.9, 0)
    return (reached > EXPLAINED) | is_alone
