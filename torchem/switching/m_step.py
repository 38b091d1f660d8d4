"""The M-step: least squares for each class (North et al. 2000, section 3), and the Markov chain."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.numerics.gaussian import constrained, identity_like, symmetric
from torchem.numerics.statistics import least_squares_step, numbered
from torchem.switching.markov import stationary
from torchem.switching.settings import Plan, lags_used
from torchem.switching.track import Moments, Parameters, Track

# The least observation noise, as a share of the track's variance.
SMALLEST_NOISE = 1e-10
CHAIN_STEPS = 2
#: With this many steps for each sequence, the adjustment is too small to overshoot.
MANY_STEPS = 1000
#: The most pseudo-observations of a class, in `rows_needed`. With `AMPLE` times as many real
#: rows it gets none.
PRIOR_ROWS, AMPLE = 3.0, 3.5


def unknowns(plan: Plan, dim: int, device: torch.device) -> Tensor:
    """The number of the unknown at each entry of [A, d], by class."""
    forms = plan.structure["A"], plan.structure["d"]
    return _unknowns((*plan.orders,), forms, (*plan.shared,), dim, device)


@lru_cache
def _unknowns(
    orders: tuple[int, ...],
    forms: tuple[str, str],
    names: tuple[str, ...],
    dim: int,
    device: torch.device,
) -> Tensor:
    A = lags_used(orders, dim, device).expand(-1, dim, -1) & (forms[0] != "fixed")
    if forms[0] == "diagonal":
        A = A & torch.eye(dim, device=device).bool().repeat(1, max(orders))
    d = torch.full((len(orders), dim, 1), forms[1] != "fixed", device=device)
    free = torch.cat([A, d], 2)
    shared = free.new_tensor(["A" in names] * A.shape[2] + ["d" in names])
    common = numbered(free.any(0) & shared)
    separate = numbered(free & ~shared) + common.max() + 1
    return torch.where(free, torch.where(shared, common, separate), -1)


def rows_needed(plan: Plan, dim: int) -> float:
    """With fewer rows than this, a class could fit them with no noise at all."""
    is_separate = [plan.structure[name] != "fixed" and name not in plan.shared for name in "AdQ"]
    return is_separate[0] * plan.order * dim + is_separate[1] + is_separate[2] * (dim + 1) + 1e-6


def updated(
    plan: Plan, old: Parameters, moments: Moments, track: Track, floor: Tensor
) -> Parameters:
    """Raise the expected log-likelihood. For class y, with φ_t = (x_{t-1}, …, x_{t-order}, 1):

        [A, d] = (Σ ⟨x_t φ_t'⟩) (Σ ⟨φ_t φ_t'⟩)⁻¹
        Q = Σ ⟨e_t e_t'⟩ / T_y,  e_t = x_t − [A, d] φ_t
        M[y, y'] ∝ transitions[y, y']
        R = mean ⟨(z_t − x_t)²⟩, over all classes

    ⟨·⟩ is the expectation within the class, and T_y its expected number of terms. The paper prints
    T_y − order, which would make the fit depend on the data's offset.

    `floor` is the least variance of a step. A class with too few rows stays as it is.
    """
    dim, structure, centre = track.dim, plan.structure, track.scaling.offset
    products = moments.products
    if track.allowed is None:
        products = _with_pseudo_rows(plan, products, dim)
    counts = products[:, -1, -1]
    enough = counts >= rows_needed(plan, dim) - 1e-5
    places = unknowns(plan, dim, centre.device)
    shared = (places == places[:1]).all(0) & (len(places) > 1)
    places = torch.where(enough[:, None, None] | shared, places, -1)

    # Centred features serve only if each offset can move with its slopes.
    is_centred = structure["d"] != "fixed" and ("d" not in plan.shared or "A" in plan.shared)
    origin = pad(centre.repeat(plan.order), (0, 1))
    features = identity_like(products[0, dim:, dim:])
    features[:, -1] += 0 if is_centred else origin
    gradient = old.to_errors(centre) @ products[:, :, dim:] @ features.T
    step = least_squares_step(
        features @ products[:, dim:, dim:] @ features.T, gradient, places, old.Q
    )
    d = old.d + step[..., -1] - (step @ origin if is_centred else 0)
    new = old._replace(A=old.A + step[..., :-1], d=d)

    if structure["Q"] != "fixed":
        to_errors = new.to_errors(centre)
        squares = symmetric(to_errors @ products @ to_errors.mT)
        if "Q" in plan.shared:
            Q = (squares.sum(0) / counts.sum()).expand_as(squares)
        else:
            Q = torch.where(enough[:, None, None], squares / counts[:, None, None], old.Q)
        new = new._replace(Q=constrained(Q, structure["Q"], floor))
    if structure["M"] != "fixed":
        is_plain = track.allowed is not None or len(track.first_rows) > 1
        new = new._replace(
            M=_update_M(old.M, moments.transitions, None if is_plain else moments.firsts)
        )
    if len(track.first_rows) > 1:
        # One pseudo-count, shared evenly, so that no start is ruled out.
        firsts = moments.firsts + 1 / len(old.M)
        new = new._replace(first=firsts / firsts.sum())
    if plan.noise == "gaussian" and structure["R"] != "fixed" and moments.counts.all():
        least = SMALLEST_NOISE * track.scaling.scale.square()
        R = constrained((moments.squares / moments.counts).diag(), structure["R"], least)
        new = new._replace(R=R.diagonal())
    return new


def _with_pseudo_rows(plan: Plan, products: Tensor, dim: int) -> Tensor:
    """A class with few rows gets pseudo-observations, at its own mean with the pooled covariance.

    They shrink its A and Q towards the pooled ones. With enough rows there are none, so no bias.
    """
    counts, most = products[:, -1:, -1:], PRIOR_ROWS * rows_needed(plan, dim)
    added = most * (1 - counts / (AMPLE * most)).clamp(min=0)
    if len(products) == 1 or not added.any():
        return products
    means = products[:, :, -1:] / counts.clamp(min=1e-300)
    within = (products - counts * means @ means.mT).sum(0) / counts.sum()
    return products + added * (counts > 1e-6) * (within + means @ means.mT)


def _update_M(old: Tensor, steps: Tensor, firsts: Tensor | None) -> Tensor:
    """Raise Σ steps·log M + Σ firsts·log π(M), where π is the stationary distribution.

    Without `firsts` the maximum is the relative frequencies. With them, fixed-point steps near it.
    """

    def normalised(counts: Tensor) -> Tensor:
        totals = counts.sum(1, keepdim=True)
        return torch.where(totals > 1e-9, counts / totals, old)

    if firsts is None:
        return normalised(steps)

    def objective(M: Tensor) -> float:
        return float(steps.xlogy(M).sum() + firsts.xlogy(stationary(M)).sum())

    is_long = steps.sum() >= MANY_STEPS * firsts.sum()
    # From the old M the steps carry on where the last iteration's ended.
    M = old
    for _ in range(1 if is_long else CHAIN_STEPS):
        pi = stationary(M).clamp(min=1e-12)
        gains = torch.linalg.solve_ex(identity_like(M) - M + pi, firsts / pi).result
        M = normalised(steps + M * pi[:, None] * (gains - gains.min()).nan_to_num(0, 0))
    return M if is_long else max(M, old, key=objective)
