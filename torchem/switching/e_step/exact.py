"""The E-step for a track that is seen without noise."""

import math

import torch
from torch import Tensor

from torchem.numerics.gaussian import inverse_factor
from torchem.switching.markov import Classes, forward_backward
from torchem.switching.track import Expectations, Moments, Parameters, Track


def classes_of(parameters: Parameters, track: Track) -> Classes:
    """A row that lacks a position, or one of those before it, says nothing of its class."""
    dynamics, dim = parameters.about(track.scaling.offset), track.dim
    whiten = inverse_factor(dynamics.Q)
    to_errors = torch.cat([whiten, -whiten @ dynamics.A, -whiten @ dynamics.d[..., None]], 2)
    squares = (to_errors.flatten(0, 1) @ track.columns).square_().view(len(whiten), dim, -1).sum(1)
    heights = whiten.diagonal(dim1=1, dim2=2).log().sum(1) - dim * math.log(2 * math.pi) / 2
    log_densities = ((heights[:, None] - squares / 2) * track.usable).T
    if track.allowed is not None:
        log_densities = log_densities + track.allowed[track.modelled]
    return forward_backward(log_densities, dynamics.M, track.firsts)


def moments_of(probs: Tensor, track: Track, transitions: Tensor | None = None) -> Moments:
    columns, firsts = track.columns, track.firsts
    products = (probs.T[:, None] * columns).flatten(0, 1) @ columns.T
    products = products.unflatten(0, (-1, len(columns)))
    if transitions is None:
        transitions = probs.roll(1, 0)[~firsts].T @ probs[~firsts]
    nothing = torch.zeros_like(track.x[0])
    return Moments(products, transitions, firsts.double() @ probs, nothing, nothing)


def expect(parameters: Parameters, track: Track) -> Expectations:
    found = classes_of(parameters, track)
    moments = moments_of(found.smoothed, track, found.transitions)
    return Expectations(moments, found.log_likelihood, found.smoothed)
