"""Where a fit starts: one class for all rows, then the best of several ways to split them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, one_hot

from torchem.core.tasks import run_all
from torchem.numerics.clusters import distances, k_means
from torchem.numerics.gaussian import constrained
from torchem.numerics.scaling import Scaling
from torchem.switching.e_step import exact, noisy
from torchem.switching.m_step import SMALLEST_NOISE, rows_needed, updated
from torchem.switching.particles import Random
from torchem.switching.settings import Plan
from torchem.switching.track import Parameters, Track, total

TRIAL_STEPS, DENOISING_STEPS, STAYING = 30, 25, 0.9
#: The least variance of a class's step, as a share of that with one class.
FLOOR = 1e-6
#: A denoised track is smoother than the true one, so its classes get this share of that too.
ROUGHENING = 0.1
#: Two classes that flicker can mimic one with heavy tails, and be a little more likely than real
#: regimes. So in ranking the starts, each switch beyond the first few costs this many nats.
SWITCH_COST, FREE_SWITCHES = 1.0, 50


class Start(NamedTuple):
    parameters: Parameters
    floor: Tensor


def start(plan: Plan, track: Track, exact_rows: bool) -> Start:
    classes, dim, device = len(plan.orders), track.dim, track.x.device
    given = plan.sized(dim, device)
    single, clean = _one_class(plan, track, given, exact_rows)
    floor = FLOOR * single.Q[0].diagonal()
    stay = torch.eye(classes, dtype=torch.float64, device=device)
    even = single._replace(
        A=single.A * plan.lags_used(dim, device),
        d=single.d.repeat(classes, 1),
        Q=single.Q.repeat(classes, 1, 1),
        M=STAYING * stay + (1 - STAYING) / classes,
    )._replace(**given)
    if classes == 1 or any(
        (part != part[0]).any() for part in map(given.get, "AdQ") if part is not None
    ):
        return Start(even, floor)
    trial = partial(_trial, plan, clean, even, floor)
    labelled = track.allowed is not None and not track.rows.u.isnan().any()
    _, best = max(
        run_all(trial, range(1 if labelled else plan.restarts), track.x.device),
        key=lambda one: one[0],
    )
    if not exact_rows and plan.structure["Q"] != "fixed":
        best = best._replace(Q=best.Q + ROUGHENING * single.Q)
    if not exact_rows and plan.structure["M"] != "fixed":
        best = best._replace(M=best.M.lerp(even.M, 0.3))
    return Start(best, floor)


def _one_class(
    plan: Plan, track: Track, given: dict[str, Tensor], exact_rows: bool
) -> tuple[Parameters, Track]:
    """The fit with one class, and the track with the noise that it finds taken out."""
    noise = "gaussian" if plan.noise else None
    structure = plan.structure | {"Q": "full" if "Q" in given else plan.structure["Q"]}
    single = plan._replace(orders=[plan.order], structure=structure, shared=[], noise=noise)
    variance, dim = track.scaling.scale.square(), track.dim
    least = SMALLEST_NOISE * variance
    parameters = Parameters(
        A=given.get("A", variance.new_zeros(1, dim, plan.order * dim)).mean(0, keepdim=True),
        d=given.get("d", variance.new_zeros(1, dim)).mean(0, keepdim=True),
        Q=variance.diag()[None],
        M=variance.new_ones(1, 1),
        R=least,
    )
    clean = track if exact_rows else track.with_positions(track.filled)
    moments = exact.moments_of(torch.ones_like(clean.stacked[:, :1]), clean)
    parameters = updated(single, parameters, moments, clean, 1e-3 * least)
    if not exact_rows and noise:
        step = parameters.Q[0].diagonal()
        parameters = parameters._replace(Q=parameters.Q / 4, R=given.get("R", step / 8 + least))
        bare = replace(track, rows=replace(track.rows, y=track.x + track.scaling.offset))
        x = clean.x.clone()
        for _ in range(DENOISING_STEPS):
            found = [noisy.expect(single, parameters, one, 0) for one in bare.sequences()]
            moments = total([one.moments for one in found])
            parameters = updated(single, parameters, moments, track, 1e-3 * least)
        lengths = torch.tensor(track.rows.lengths)
        long = lengths.gt(plan.order).repeat_interleave(lengths)
        x[long] = torch.cat([one.positions[0] for one in found if one.positions])
        clean = track.with_positions(x)
    Q = constrained(parameters.Q, plan.structure["Q"], 1e-3 * least)
    return parameters._replace(Q=Q), clean


def _trial(
    plan: Plan, track: Track, even: Parameters, floor: Tensor, index: int
) -> tuple[tuple[bool, float], Parameters]:
    """Some exact iterations from one split of the rows. Fits with a starved class rank last."""
    probs = one_hot(_split(plan, track, even, index), len(plan.orders)).double()
    if track.allowed is not None:
        labels = track.rows.u[track.modelled]
        probs = torch.where(labels.isnan(), probs, labels)
    parameters = updated(plan, even, exact.moments_of(probs, track), track, floor)
    parameters, best = parameters._replace(M=even.M), -torch.inf
    for _ in range(TRIAL_STEPS):
        found = exact.expect(parameters, track)
        parameters = updated(plan, parameters, found.moments, track, floor)
        if found.log_likelihood < best + 1e-5 * len(probs):
            break
        best = found.log_likelihood
    fed = found.moments.products[:, -1, -1].min() >= 2 * rows_needed(plan, track.dim)
    switches = float(found.moments.transitions.sum() - found.moments.transitions.trace())
    merit = found.log_likelihood - SWITCH_COST * max(0, switches - FREE_SWITCHES)
    return (bool(fed), merit), parameters


def _split(plan: Plan, track: Track, even: Parameters, index: int) -> Tensor:
    """By turns: clusters of the steps' errors, of their sizes, of the motion, and random runs."""
    dim, classes, stacked = track.dim, len(plan.orders), track.stacked.nan_to_num()
    seed, dynamics = plan.seed * 1000 + index, even.about(track.scaling.offset)
    expected = stacked[:, dim:-1] @ dynamics.A[0].T
    errors = (stacked[:, :dim] - expected - dynamics.d[0]) * track.usable[:, None]
    if index % 4 == 3:
        length = max(1, min(5 * 2 ** (index // 4 % 3), len(errors) // (2 * classes)))
        runs = Random(seed, errors.device).uniform(len(errors) // length + 1) * classes
        return runs.long().repeat_interleave(length)[: len(errors)]
    sizes = Scaling.of(errors).apply(errors).square().mean(1, keepdim=True).add(1e-6).log()
    motion = torch.cat([stacked[:, :dim] - stacked[:, dim : 2 * dim], stacked[:, :dim]], 1)
    views = errors, sizes, motion
    width = (1, 5, 11)[(index // 4 + index % 4) % 3]
    signs = avg_pool1d(views[index % 4].T, width, 1, width // 2, count_include_pad=False).T
    signs = Scaling.of(signs).apply(signs)
    return distances(signs, k_means(signs, classes, seed)).argmin(1)
