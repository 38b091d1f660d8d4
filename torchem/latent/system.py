"""`System`: the parameters of a plant, and `Data`: the rows that it sees."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.data.sequences import Sequences, interpolated
from torchem.errors import TorchemError
from torchem.latent.basis import Basis, Guarded, Network
from torchem.latent.maps import Map, Neural
from torchem.latent.settings import PARTS, Plan
from torchem.numerics.kalman import Gaussians
from torchem.numerics.statistics import Scaling


class System(NamedTuple):
    """x_{t+1} = f(x_t, u_t) + N(0, Q),  y_t = g(x_t, u_t) + N(0, R),  x_0 ~ N(mu, Pi)"""

    f: Map
    g: Map
    Q: Tensor
    R: Tensor
    mu: Tensor
    Pi: Tensor

    @property
    def maps(self) -> tuple[Map, Map]:
        return self.f, self.g

    @property
    def is_compiled(self) -> bool:
        """Whether the compiled loops can run both maps, as they can all but a module."""
        return bool(self.f.packed and self.g.packed)

    @property
    def is_linear(self) -> bool:
        return self.f.is_linear and self.g.is_linear

    @property
    def integrates(self) -> bool:
        """Whether the first state is held to be an integrator."""
        return isinstance(self.f, Basis) and self.f.integrates

    @property
    def learns_nonlinear(self) -> bool:
        """Whether a map that is learned is nonlinear."""
        return any(
            not function.is_linear and len(function.free_weights) > 0 for function in self.maps
        )

    @property
    def free_weights(self) -> Tensor:
        return torch.cat([self.f.free_weights, self.g.free_weights])

    def with_free_weights(self, values: Tensor) -> "System":
        split = len(self.f.free_weights)
        f, g = self.f.with_free_weights(values[:split]), self.g.with_free_weights(values[split:])
        return self._replace(f=f, g=g)


@dataclass(frozen=True)
class Data:
    """Sequences whose missing inputs are filled in, each with a variance for the guess."""

    rows: Sequences
    inputs: Scaling

    @cached_property
    def u(self) -> Tensor:
        standard = interpolated(self.inputs.apply(self.rows.u), self.rows.lengths)
        return torch.where(self.rows.u.isnan(), self.inputs.undo(standard), self.rows.u)

    @cached_property
    def input_variance(self) -> Tensor:
        """Of each filled-in input: a random walk from the nearest known value, capped."""
        missing = self.rows.u.isnan()
        if not missing.any():
            return torch.zeros_like(self.u)
        steps = self.inputs.apply(self.rows.u).diff(dim=0).square().nanmean(0).nan_to_num(1)
        place = torch.arange(len(missing), device=missing.device).double()[:, None]
        before = torch.where(missing, -torch.inf, place).cummax(0).values
        after = torch.where(missing, torch.inf, place).flip(0).cummin(0).values.flip(0)
        distance = torch.minimum(place - before, after - place)
        return (distance * steps).nan_to_num(1).clamp(max=1) * self.inputs.scale.square()

    @cached_property
    def complete(self) -> Tensor:
        """The rows with no missing input."""
        return ~self.rows.u.isnan().any(1)

    def take(self, spans: list[slice]) -> "Data":
        """These spans, with the inputs as they were filled in from all the rows."""
        part = Data(self.rows.take(spans), self.inputs)
        for name in ("u", "input_variance"):
            vars(part)[name] = torch.cat([getattr(self, name)[span] for span in spans])
        return part


def mean_and_covariance(states: Tensor, added: Tensor) -> Gaussians:
    """Of the states over the rows, with `added` on top of the covariance."""
    gaps = states - states.mean(0)
    return Gaussians(states.mean(0), gaps.T @ gaps / len(gaps) + added)


def guarded(system: System, states: Tensor, u: Tensor) -> System:
    """With each RBF map fading into a linear one away from these states and inputs."""

    def guard(function: Map, feeds_back: bool) -> Map:
        if not isinstance(function, Basis) or function.is_linear or type(function) is Network:
            return function
        return Guarded.of(function, torch.cat([states, u], 1), feeds_back)

    return system._replace(f=guard(system.f, True), g=guard(system.g, False))


def parameter(system: System, name: str) -> Tensor:
    """By the user's name for it. Of a nonlinear map, A to d are the linear part."""
    for (which, names), function in zip(PARTS.items(), system.maps, strict=True):
        if name in names:
            if not isinstance(function, Basis):
                raise TorchemError(f"The {which} map is a module, so there is no {name}.")
            on_state, on_inputs = function.slope.tensor_split([len(system.mu)], 1)
            return (on_state, on_inputs, function.offset)[names.index(name)]
    return getattr(system, name)


def with_modules(plan: Plan, system: System) -> System:
    """A system from a file, with the user's modules in its maps."""
    f, g = (
        function.with_module(kind, which) if isinstance(function, Neural) else function  # type: ignore[arg-type]
        for function, (which, kind) in zip(system.maps, plan.kinds.items(), strict=True)
    )
    return system._replace(f=f, g=g)
