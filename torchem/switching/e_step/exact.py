"""The E-step for a track that is seen without noise."""

import math

import torch
from torch import Tensor

from torchem.numerics.gaussian import inverse_factor
from torchem.switching.markov import Classes, forward_backward
from torchem.switching.track import Expectations, Moments, Parameters, Track


def log_densities(parameters: Parameters, track: Track) -> Tensor:
    """A row that lacks a position, or one of those before it, says nothing of its class."""
    whiten, dim = inverse_factor(parameters.Q), track.dim
    to_errors = (whiten @ parameters.to_errors(track.scaling.offset)).flatten(0, 1)
    squares = (to_errors @ track.columns).square_().view(len(whiten), dim, -1).sum(1)
    heights = whiten.diagonal(dim1=1, dim2=2).log().sum(1) - dim * math.log(2 * math.pi) / 2
    found = squares.mul_(-0.5).addr_(heights, track.columns[-1]).T
    return found if track.allowed is None else found + track.allowed[track.modelled]


def classes_of(parameters: Parameters, track: Track) -> Classes:
    found = log_densities(parameters, track)
    return forward_backward(found, parameters.M, parameters.first_law, track.firsts)


def moments_of(probs: Tensor, track: Track, transitions: Tensor | None = None) -> Moments:
    columns, firsts = track.columns, track.firsts
    if track.outer is None:
        products = torch.stack([(columns * own) @ columns.T for own in probs.T])
    else:
        products = (probs.T @ track.outer).unflatten(1, (len(columns), -1))
    if transitions is None:
        transitions = probs.roll(1, 0)[~firsts].T @ probs[~firsts]
    nothing = torch.zeros_like(track.x[0])
    return Moments(products, transitions, probs[track.first_rows].sum(0), nothing, nothing)


def expect(parameters: Parameters, track: Track) -> Expectations:
    found = classes_of(parameters, track)
    moments = moments_of(found.smoothed, track, found.transitions)
    return Expectations(moments, found.log_likelihood, found.smoothed)
