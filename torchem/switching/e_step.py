"""The E-step: the expected moments of each class (North et al. 2000, section 4).

With s_t = (x_t, x_{t-1}, …, x_{t-order}, 1) and χ_y the indicator of class y, they are

    products[y] = Σ_t E[χ_y(y_t) s_t s_t']        transitions[y, y'] = Σ_t E[χ_y(y_{t-1}) χ_y'(y_t)]

They are exact for a track without noise. Under noise or many gaps, they are means over drawn paths.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchem.core.tasks import run_all
from torchem.numerics.gaussian import inverse_factor
from torchem.switching.markov import Classes, forward_backward
from torchem.switching.noisy import expect_noisy
from torchem.switching.settings import Plan
from torchem.switching.track import Expectations, Moments, Parameters, Positions, Track, sum_moments

#: Exact inference leaves out the rows next to a gap. Below this share of rows, particles take over.
LEAST_USABLE = 0.7


def is_exact(plan: Plan, track: Track) -> bool:
    """Whether forward-backward serves for this track."""
    nearly_whole = track.usable_share >= LEAST_USABLE
    return plan.noise is None and (plan.inference == "exact" or nearly_whole)


def expect(
    plan: Plan, parameters: Parameters, track: Track, turn: int, effort: int = 1
) -> Expectations:
    """The E-step over all sequences. Each `turn` has its own random numbers."""
    if is_exact(plan, track):
        return expect_exact(parameters, track)
    seed = (plan.seed * 100_003 + turn) * 100_003
    task = partial(_expect_one, plan, parameters)
    jobs = [(sequence, seed + index, effort) for index, sequence in enumerate(track.sequences())]
    expected = run_all(task, jobs, track.x.device)
    each = [sequence.positions for sequence in expected if sequence.positions]
    return Expectations(
        sum_moments([sequence.moments for sequence in expected]),
        sum(sequence.log_likelihood for sequence in expected),
        torch.cat([sequence.probs for sequence in expected]),
        Positions(
            torch.cat([sequence.mean for sequence in each]),
            torch.cat([sequence.variance for sequence in each]),
        ),
    )


def _expect_one(plan: Plan, parameters: Parameters, job: tuple[Track, int, int]) -> Expectations:
    return expect_noisy(plan, parameters, *job)


def log_densities(parameters: Parameters, track: Track) -> Tensor:
    """log N(x_t; Σ_k A[y, k] x_{t-1-k} + d[y], Q[y]), as (rows, classes).

    It is zero for a row that lacks one of those positions, and so favours no class.
    """
    whiten, dim = inverse_factor(parameters.Q), track.dim
    to_errors = (whiten @ parameters.to_errors(track.scaling.offset)).flatten(0, 1)
    squares = (to_errors @ track.columns).square_().view(len(whiten), dim, -1).sum(1)
    log_normalisers = whiten.diagonal(dim1=1, dim2=2).log().sum(1) - dim * math.log(2 * math.pi) / 2
    densities = squares.mul_(-0.5).addr_(log_normalisers, track.columns[-1]).T
    return densities if track.allowed is None else densities + track.allowed[track.modelled]


def classes_of(parameters: Parameters, track: Track) -> Classes:
    """The posterior over the classes, by forward-backward."""
    densities = log_densities(parameters, track)
    return forward_backward(densities, parameters.M, parameters.initial_probs, track.firsts)


def moments_of(probs: Tensor, track: Track, transitions: Tensor | None = None) -> Moments:
    """The moments of exact positions, with the rows weighted by these class probabilities."""
    columns, firsts = track.columns, track.firsts
    products = torch.stack([(columns * weights) @ columns.T for weights in probs.T])
    if transitions is None:
        transitions = probs.roll(1, 0)[~firsts].T @ probs[~firsts]
    nothing = torch.zeros_like(track.x[0])
    return Moments(products, transitions, probs[track.first_rows].sum(0), nothing, nothing)


def expect_exact(parameters: Parameters, track: Track) -> Expectations:
    """The E-step for a track that is observed without noise."""
    classes = classes_of(parameters, track)
    moments = moments_of(classes.smoothed, track, classes.transitions)
    return Expectations(moments, classes.log_likelihood, classes.smoothed)
