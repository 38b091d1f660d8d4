"""The M-step: least squares for each class, and the chain from its expected steps."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.numerics.gaussian import constrained, identity_like, symmetric
from torchem.numerics.least_squares import best_step, numbered
from torchem.switching.markov import stationary
from torchem.switching.settings import Plan
from torchem.switching.track import Moments, Parameters, Track

# The least observation noise, as a share of the track's variance.
SMALLEST_NOISE = 1e-10
CHAIN_STEPS = 2
#: With this many steps for each sequence, the adjustment is too small to overshoot.
MANY_STEPS = 1000


def unknowns(plan: Plan, dim: int, device: torch.device) -> Tensor:
    """The number of the unknown at each entry of [A, d], by class."""
    classes, structure = len(plan.orders), plan.structure
    A = plan.lags_used(dim, device).expand(-1, dim, -1) & (structure["A"] != "fixed")
    if structure["A"] == "diagonal":
        A = A & torch.eye(dim, device=device).bool().repeat(1, plan.order)
    d = torch.full((classes, dim, 1), structure["d"] != "fixed", device=device)
    free = torch.cat([A, d], 2)
    shared = free.new_tensor(["A" in plan.shared] * A.shape[2] + ["d" in plan.shared])
    common = numbered(free.any(0) & shared)
    own = numbered(free & ~shared) + common.max() + 1
    return torch.where(free, torch.where(shared, common, own), -1)


def rows_needed(plan: Plan, dim: int) -> float:
    """With fewer rows than this, a class could fit them with no noise at all."""
    own = [plan.structure[name] != "fixed" and name not in plan.shared for name in "AdQ"]
    return own[0] * plan.order * dim + own[1] + own[2] * (dim + 1) + 1e-6


def updated(
    plan: Plan, old: Parameters, moments: Moments, track: Track, floor: Tensor
) -> Parameters:
    """`floor` is the least variance of a step. A class with too few rows stays as it is."""
    dim, structure, centre = track.dim, plan.structure, track.scaling.offset
    products, counts = moments.products, moments.products[:, -1, -1]
    enough = counts >= rows_needed(plan, dim)
    places = unknowns(plan, dim, centre.device)
    shared = (places == places[:1]).all(0) & (len(places) > 1)
    places = torch.where(enough[:, None, None] | shared, places, -1)

    # Centred features serve only if each offset can follow its slopes.
    follows = structure["d"] != "fixed" and ("d" not in plan.shared or "A" in plan.shared)
    origin = pad(centre.repeat(plan.order), (0, 1))
    features = identity_like(products[0, dim:, dim:])
    features[:, -1] += 0 if follows else origin
    pull = _to_errors(old, centre) @ products[:, :, dim:] @ features.T
    step = best_step(features @ products[:, dim:, dim:] @ features.T, pull, places, old.Q)
    d = old.d + step[..., -1] - (step @ origin if follows else 0)
    new = old._replace(A=old.A + step[..., :-1], d=d)

    if structure["Q"] != "fixed":
        to_errors = _to_errors(new, centre)
        squares = symmetric(to_errors @ products @ to_errors.mT)
        if "Q" in plan.shared:
            Q = (squares.sum(0) / counts.sum()).expand_as(squares)
        else:
            Q = torch.where(enough[:, None, None], squares / counts[:, None, None], old.Q)
        new = new._replace(Q=constrained(Q, structure["Q"], floor))
    if structure["M"] != "fixed":
        new = new._replace(M=_chain(old.M, moments, labelled=track.allowed is not None))
    if plan.noise == "gaussian" and structure["R"] != "fixed" and moments.counts.all():
        least = SMALLEST_NOISE * track.scaling.scale.square()
        R = constrained((moments.squares / moments.counts).diag(), structure["R"], least)
        new = new._replace(R=R.diagonal())
    return new


def _to_errors(parameters: Parameters, centre: Tensor) -> Tensor:
    """For each class, the matrix that takes `Track.stacked` to the error of a step."""
    A, d = parameters.A, parameters.d + parameters.pull_of(centre)
    return torch.cat([identity_like(parameters.Q).expand_as(parameters.Q), -A, -d[..., None]], 2)


def _chain(old: Tensor, moments: Moments, labelled: bool) -> Tensor:
    """The relative frequencies, adjusted for first classes being drawn from the chain's own law."""
    steps, firsts = moments.transitions, moments.firsts

    def normalised(counts: Tensor) -> Tensor:
        totals = counts.sum(1, keepdim=True)
        return torch.where(totals > 1e-9, counts / totals, old)

    def score(M: Tensor) -> float:
        return float(steps.xlogy(M).sum() + firsts.xlogy(stationary(M)).sum())

    if labelled:
        return normalised(steps)
    # From the old M the steps carry on where the last iteration's ended.
    M = old
    for _ in range(CHAIN_STEPS):
        law = stationary(M).clamp(min=1e-12)
        gains = torch.linalg.solve_ex(identity_like(M) - M + law, firsts / law).result
        M = normalised(steps + M * law[:, None] * (gains - gains.min()).nan_to_num(0, 0))
    return max(M, old, key=score) if steps.sum() < MANY_STEPS * firsts.sum() else M
