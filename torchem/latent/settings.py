"""The user's choices for `LatentDynamics`, checked."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchem.core.arguments import (
    choice,
    count,
    count_or_auto,
    flag,
    require_fixed_values,
    structure_of,
)
from torchem.core.plain import Plain
from torchem.data.arrays import check_covariance
from torchem.errors import TorchemError
from torchem.numerics.jacobians.flat import trainable

MOST_STATES = 32
KINDS = "auto", "linear", "mlp", "rbf", "fixed"
_MATRIX, _COVARIANCE = ("full", "diagonal", "fixed"), ("full", "diagonal", "scalar", "fixed")
_VECTOR = ("full", "fixed")
#: The first structure of each parameter is its default.
STRUCTURES = {
    **{"A": _MATRIX, "B": _MATRIX, "b": _VECTOR, "C": _MATRIX, "D": _MATRIX, "d": _VECTOR},
    **{"Q": _COVARIANCE, "R": ("diagonal", "full", "scalar", "fixed")},
    **{"mu": _VECTOR, "Pi": _COVARIANCE},
}
#: The parameters of each map's linear part: on the state, on the inputs, and the offset.
PARTS = {"dynamics": ("A", "B", "b"), "observation": ("C", "D", "d")}

Kind = str | nn.Module | Callable[[Tensor], Tensor]


class Plan(NamedTuple):
    """The constructor's arguments, checked."""

    #: None if the fit is to choose.
    states: int | None
    #: One of `KINDS` or a module, for each of `PARTS`.
    kinds: dict[str, str | nn.Module]
    kernels: int | None
    refine: bool
    structure: dict[str, str]
    given: dict[str, Tensor]
    #: The part of `structure` that the user stated.
    stated_structure: dict[str, str]

    @classmethod
    def of(
        cls,
        state_dim: int | str,
        maps: tuple[Kind, Kind],
        kernels: int | None,
        refine: bool,
        structure: dict[str, str],
        given: dict[str, Tensor],
    ) -> "Plan":
        kinds = {which: _kind_of(which, kind) for which, kind in zip(PARTS, maps, strict=True)}
        plan = cls(
            count_or_auto("state_dim", state_dim, MOST_STATES),
            kinds,
            None if kernels is None else count("kernels", kernels, 500),
            flag("refine", refine),
            _full_structure(structure, kinds, given),
            given,
            structure,
        )
        return _resolved(plan)

    def arguments(self) -> Plain:
        """The inverse of `of`, with "network" for a module."""
        kinds = self.kinds.items()
        return {
            "state_dim": self.states or "auto",
            "kernels": self.kernels,
            "refine": self.refine,
            **{which: kind if isinstance(kind, str) else "network" for which, kind in kinds},
            **self.given,
            "structure": dict(self.stated_structure),
        }

    @property
    def modules(self) -> list[nn.Module]:
        return [kind for kind in self.kinds.values() if isinstance(kind, nn.Module)]

    @property
    def trains_module(self) -> bool:
        return any(map(trainable, self.modules))

    @property
    def has_networks(self) -> bool:
        return bool({"auto", "mlp"} & {*self.kinds.values()})

    @property
    def learns_nonlinear(self) -> bool:
        """Whether nonlinear maps are to be learned."""
        return self.trains_module or self.has_networks or "rbf" in self.kinds.values()

    @property
    def is_free(self) -> bool:
        """Whether the state's axes are the fit's to choose."""
        default = all(self.structure[name] == STRUCTURES[name][0] for name in {*STRUCTURES} - {"R"})
        return default and not {*self.given} - {"R"}

    def sized(self, outputs: int, inputs: int, device: torch.device) -> dict[str, Tensor]:
        """The given values at their full shapes."""
        n = self.states or 0
        shapes = {"A": (n, n), "B": (n, inputs), "b": (n,), "Q": (n, n), "mu": (n,), "Pi": (n, n)}
        shapes |= {"C": (outputs, n), "D": (outputs, inputs), "d": (outputs,), "R": (outputs,) * 2}
        return {
            name: _sized(name, value, shapes[name], self.structure[name]).to(device)
            for name, value in self.given.items()
        }


class _Wrapped(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, z: Tensor) -> Tensor:
        return self.function(z)


def _kind_of(name: str, value: Kind) -> str | nn.Module:
    if isinstance(value, nn.Module):
        return value
    return _Wrapped(value) if callable(value) else choice(name, value, KINDS)


def _resolved(plan: Plan) -> Plan:
    """With "auto" left only where networks are to be tried."""
    f, g = plan.kinds.values()
    by_em = bool(plan.modules) or "rbf" in (f, g)
    if "mlp" in (f, g) and (by_em or not plan.refine):
        raise TorchemError(
            "An 'mlp' map is fitted to free runs alone, so it needs refine=True, and cannot go "
            "with an 'rbf' map or a module."
        )
    if f == "auto" and (by_em or plan.kernels or not plan.refine):
        f = "rbf"
    if g == "auto" and f not in ("auto", "mlp"):
        g = "linear"
    plan = plan._replace(kinds=dict(zip(PARTS, (f, g), strict=True)))
    if not plan.states and (not plan.is_free or plan.modules):
        raise TorchemError(
            "state_dim='auto' cannot go with a module, or with a value or a structure for anything "
            "but R, since those depend on the state. Give state_dim as a number."
        )
    return plan


def _full_structure(
    chosen: Mapping[str, str], kinds: Mapping[str, Any], given: Mapping[str, Tensor]
) -> dict[str, str]:
    structure = structure_of(STRUCTURES, chosen)
    for which, names in PARTS.items():
        if kinds[which] == "fixed":
            structure |= dict.fromkeys(names, "fixed")
        elif isinstance(kinds[which], nn.Module) and (misplaced := {*chosen, *given} & {*names}):
            raise TorchemError(
                f"{min(misplaced)} belongs to a linear or RBF {which}, not to a module."
            )
    require_fixed_values(structure, given, may_be_zero=("B", "b", "D", "d", "mu"))
    return structure


def _sized(name: str, value: Tensor, shape: tuple[int, ...], structure: str) -> Tensor:
    if value.ndim == 1 and len(shape) == 2 and 1 in shape and value.numel() == max(shape):
        value = value.reshape(shape)
    if value.ndim == 0 and len(shape) == 1:
        value = value.expand(shape).clone()
    elif len(shape) == 2 and value.shape in ((), (min(shape),)):
        matrix = value.new_zeros(shape)
        matrix.diagonal().copy_(value)
        value = matrix
    if value.shape != shape:
        raise TorchemError(f"{name} has shape {tuple(value.shape)}, but needs {shape}.")
    if (
        structure in ("diagonal", "scalar")
        and value.count_nonzero() > value.diagonal().count_nonzero()
    ):
        raise TorchemError(f"{name} is a full matrix, but its structure is {structure!r}.")
    if name in ("Q", "R", "Pi"):
        check_covariance(name, value)
    return value
