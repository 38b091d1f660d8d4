"""The E-step for a track that is seen without noise."""

import math

import torch
from torch import Tensor

from torchem.inference.chains import Classes, forward_backward
from torchem.inference.gaussian import inverse_factor
from torchem.models.switching.track import Expectations, Moments, Parameters, Track


def classes_of(parameters: Parameters, track: Track) -> Classes:
    """A row that lacks a position, or one of those before it, says nothing of its class."""
    dynamics, stacked, dim = (
        parameters.about(track.scaling.offset),
        track.stacked.nan_to_num(),
        track.dim,
    )
    whiten = inverse_factor(dynamics.Q)
    to_errors = torch.cat([whiten, -whiten @ dynamics.A, -whiten @ dynamics.d[..., None]], 2)
    squares = (stacked @ to_errors.flatten(0, 1).T).square().view(len(stacked), -1, dim).sum(2)
    heights = whiten.diagonal(dim1=1, dim2=2).log().sum(1) - dim * math.log(2 * math.pi) / 2
    log_densities = (heights - squares / 2) * track.usable[:, None]
    if track.allowed is not None:
        log_densities = log_densities + track.allowed[track.modelled]
    return forward_backward(log_densities, dynamics.M, _firsts(track))


def _firsts(track: Track) -> Tensor:
    return track.rows.positions[track.modelled] == track.order


def moments_of(probs: Tensor, track: Track, transitions: Tensor | None = None) -> Moments:
    stacked, firsts = track.stacked.nan_to_num(), _firsts(track)
    products = (probs.T * track.usable)[:, None] * stacked.T @ stacked
    if transitions is None:
        transitions = probs.roll(1, 0)[~firsts].T @ probs[~firsts]
    nothing = torch.zeros_like(track.x[0])
    return Moments(products, transitions, probs[firsts].sum(0), nothing, nothing)


def expect(parameters: Parameters, track: Track) -> Expectations:
    found = classes_of(parameters, track)
    moments = moments_of(found.smoothed, track, found.transitions)
    return Expectations(moments, found.log_likelihood, found.smoothed)
