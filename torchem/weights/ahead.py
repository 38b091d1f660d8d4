"""A filter's outputs at later times, under a random walk, a transition A or a passing part."""

import math
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchem.data.trees import Inputs
from torchem.numerics.gaussian import any_root, dense
from torchem.numerics.jacobians.flat import FlatNetwork, NetworkFunction
from torchem.weights.likelihoods.base import OutputCovariance
from torchem.weights.linearised import (
    GaussianOutputs,
    JacobianOutputs,
    normals,
    one_array,
    roots_of,
)
from torchem.weights.scaling.coordinates import in_standard_coordinates
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State


class ByJacobian:
    """For any covariance, from each row's Jacobian in all the weights."""

    def __init__(self, spec: Specification, state: State) -> None:
        self._spec, self._state = spec, state
        self._whole: NetworkFunction | None = None
        self._roots = cache(partial(roots_of, state.fitted))

    def __call__(self, x: Inputs, times: Tensor | None, tracks: bool) -> GaussianOutputs:
        state = self._state
        x = state.units.x(one_array(x))
        x = x if tracks else x.detach()
        network = self._spec.function(state, x.detach())
        if network.is_split and tracks:  # No gradient passes through a recorded front.
            self._whole = self._whole or FlatNetwork(self._spec.network, x[:3].detach())
            network = in_standard_coordinates(self._whole, state.units.coordinates)
        x, ahead = network.encode(x), state.steps_ahead(len(x), times)
        if state.fitted.parameters.A is None:
            is_additive = self._spec.likelihood.is_additive
            return outputs_at(state.fitted, network, x, ahead, is_additive, tracks, self._roots)
        ahead = ahead.clamp(min=0)
        # A recording cannot sort its rows. Those of an export all lie one step ahead.
        steps = [1.0] if times is None else ahead.unique().tolist()
        if len(steps) == 1:
            return JacobianOutputs(_advanced(state.fitted, steps[0]), network, x, tracks=tracks)
        return _AtEachTime(state.fitted, network, x, ahead)


def _advanced(posterior: Posterior, steps: float) -> Posterior:
    """As in a fit and in `update`, A acts once for a new time, whatever the gap."""
    (_, Q, A, *_), P = posterior.parameters, posterior.covariance
    if A is None or not steps:
        return posterior
    moved = type(P)(A @ P.values @ A.T + steps * dense(Q))
    return posterior._replace(mean=A @ posterior.mean, covariance=moved)


class _WithPassing(JacobianOutputs):
    """A row h steps from the last sees ρ^h of the passing part: see `online/fading.py`."""

    def __init__(
        self,
        posterior: Posterior,
        network: NetworkFunction,
        x: Tensor,
        ahead: Tensor,
        is_additive: bool,
        *options: Any,
    ) -> None:
        passing = posterior.passing
        assert passing is not None
        super().__init__(
            posterior, network, x, ahead + passing.surplus * (ahead - 1).clamp(min=0), *options
        )
        self._passing, self._times, self._noise = passing, ahead.abs(), super().noise()
        variances = self._noise.diagonal(dim1=-2, dim2=-1).mean(-1).reshape(-1, 1, 1)
        self._unit = variances.sqrt() if is_additive else torch.ones_like(variances)
        plain = (JacobianOutputs._at(self, rows) for rows in self._runs())
        self._Phi = torch.cat([G @ passing.basis.T for G in plain])
        self._seen = self._Phi * (-passing.rate * self._times[:, None, None]).exp()
        self.f = self.f + (self._seen - self._Phi * math.exp(-passing.rate)) @ passing.estimate

    def _at(self, rows: slice | Tensor) -> Tensor:
        return super()._at(rows) + self._seen[rows] @ self._passing.slopes

    def noise(self) -> Tensor:
        return self._noise

    def _fresh(self, one: Tensor, other: Tensor) -> Tensor:
        """The covariance between two times of what is new in π, over its usual variance."""
        rate, surplus = self._passing.rate, self._passing.surplus
        earlier = one.minimum(other)
        since = [-(-2 * rate * steps).expm1() for steps in (earlier, (earlier - 1).clamp(min=0))]
        return (-rate * (one - other).abs()).exp() * (since[0] + surplus * since[1])

    def _passing_part(self, Phi: Tensor, seen: Tensor, times: Tensor) -> Tensor:
        fresh = Phi * self._passing.variances @ Phi.mT * self._fresh(times, times.mT)
        return seen @ self._passing.covariance @ seen.mT + fresh

    @cached_property
    def blocks(self) -> OutputCovariance:
        times = self._times[:, None, None]
        return self._lasting_blocks() + self._unit**2 * self._passing_part(
            self._Phi, self._seen, times
        )

    def covariance(self, batches: int) -> Tensor:
        times = self._times[:, None, None].expand(*self.f.shape, 1)
        parts = (
            one.reshape(batches, -1, one.shape[2])
            for one in (self._unit * self._Phi, self._unit * self._seen, times)
        )
        return super().covariance(batches) + self._passing_part(*parts)

    def _run(self, draws: int, random: torch.Generator) -> Tensor:
        passing, found = self._passing, super()._run(draws, random)
        first = normals(draws, passing.estimate, random) @ any_root(passing.covariance).T
        further, fresh = torch.einsum("dp,top->dto", first, self._seen), 0 * first
        for before, time in pairwise([self._times.new_zeros(()), *self._times.unique()]):
            kept, rows = (-passing.rate * (time - before)).exp(), self._times == time
            added = (self._fresh(time, time) - kept**2 * self._fresh(before, before)).clamp(min=0)
            fresh = (
                kept * fresh + normals(draws, first[0], random) * (added * passing.variances).sqrt()
            )
            further[:, rows] += torch.einsum("dp,top->dto", fresh, self._Phi[rows])
        return found + self._unit[..., 0] * further


def outputs_at(
    posterior: Posterior,
    network: NetworkFunction,
    x: Tensor,
    ahead: Tensor,
    is_additive: bool,
    *options: Any,
) -> JacobianOutputs:
    if posterior.passing is None:
        return JacobianOutputs(posterior, network, x, ahead, *options)
    return _WithPassing(posterior, network, x, ahead, is_additive, *options)


class _AtEachTime(JacobianOutputs):
    """Under a transition A, rows at several times. Only `predict` takes those."""

    def __init__(
        self, posterior: Posterior, network: NetworkFunction, x: Tensor, ahead: Tensor
    ) -> None:
        super().__init__(posterior, network, x)
        self.blocks, reached = self.f.diag_embed(), 0.0
        for steps in ahead.unique().tolist():
            posterior = _advanced(posterior, steps - reached)
            rows, reached = ahead == steps, steps
            outputs = JacobianOutputs(posterior, network, x[rows])
            self.f[rows], self.blocks[rows] = outputs.f, outputs.blocks
