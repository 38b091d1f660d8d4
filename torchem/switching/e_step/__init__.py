"""Inferring the classes: exactly, or by particles."""

from functools import partial

import torch

from torchem.core.tasks import run_all
from torchem.switching.e_step import exact, noisy
from torchem.switching.settings import Plan
from torchem.switching.track import Expectations, Parameters, Track, total

#: Exact inference leaves out the rows next to a gap. Below this share of rows, particles take over.
LEAST_USABLE = 0.7


def is_exact(plan: Plan, track: Track) -> bool:
    nearly_whole = track.usable_share >= LEAST_USABLE
    return plan.noise is None and (plan.inference == "exact" or nearly_whole)


def expect(
    plan: Plan, parameters: Parameters, track: Track, turn: int, effort: int = 1
) -> Expectations:
    if is_exact(plan, track):
        return exact.expect(parameters, track)
    seed = (plan.seed * 100_003 + turn) * 100_003
    task = partial(_expect_one, plan, parameters)
    jobs = [(one, seed + index, effort) for index, one in enumerate(track.sequences())]
    found = run_all(task, jobs, track.x.device)
    x, spread = zip(*(one.positions for one in found if one.positions), strict=True)
    moments, likelihoods, probs, _ = zip(*found, strict=True)
    positions = torch.cat(x), torch.cat(spread)
    return Expectations(total([*moments]), sum(likelihoods), torch.cat(probs), positions)


def _expect_one(plan: Plan, parameters: Parameters, job: tuple[Track, int, int]) -> Expectations:
    return noisy.expect(plan, parameters, *job)
