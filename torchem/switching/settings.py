"""The user's choices for `SwitchingAR`, checked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchem.core.arguments import choice, count, count_or_auto, require_fixed_values
from torchem.core.plain import Plain
from torchem.data.arrays import check_covariance
from torchem.errors import TorchemError
from torchem.switching.particles import Density

#: The first structure of each parameter is its default.
STRUCTURES = {
    "A": ("full", "diagonal", "fixed"),
    "d": ("full", "fixed"),
    "Q": ("full", "diagonal", "scalar", "fixed"),
    "M": ("full", "fixed"),
    "R": ("diagonal", "scalar", "fixed"),
}
MOST_CLASSES, MOST_ORDER, MOST_PARTICLES = 50, 50, 1_000_000
INFERENCES = ("auto", "exact", "backward", "ancestry")


class Plan(NamedTuple):
    """The constructor's arguments, checked."""

    #: As they were asked for, with None for "auto". The order may be one for each class.
    asked_classes: int | None
    asked_order: int | list[int] | None
    #: One for each class. Where a count is "auto", they hold only after `with_size`.
    orders: list[int]
    #: None, "gaussian", or the user's log-density.
    noise: str | Density | None
    inference: str
    particles: int
    restarts: int
    seed: int
    dim: int | None
    structure: dict[str, str]
    shared: list[str]
    given: dict[str, Tensor]
    #: The part of `structure` that the user stated.
    stated_structure: dict[str, str]

    def checked(self) -> "Plan":
        """Refuses the choices that cannot go together."""
        if isinstance(self.asked_order, list) and len(self.orders) != self.asked_classes:
            classes = self.asked_classes or "auto"
            raise TorchemError(f"order lists {len(self.orders)} numbers for {classes} classes.")
        if "R" in self.given and self.noise != "gaussian":
            raise TorchemError("R is the observation noise, so it needs noise='gaussian'.")
        if self.dim is not None and not callable(self.noise):
            raise TorchemError("dim is for a noise function that picks among several candidates.")
        if self.asked_order is None and "A" in self.given:
            raise TorchemError("order='auto' cannot go with a value for A, whose shape it sets.")
        if self.asked_classes is None and "M" in self.given:
            raise TorchemError("classes='auto' cannot go with a value for M, whose shape it sets.")
        require_fixed_values(self.structure, self.given, may_be_zero=["d"])
        return self

    def arguments(self) -> Plain:
        """The constructor's, with "function" for the user's noise density."""
        names = ("inference", "particles", "restarts", "seed", "dim", "shared")
        order = self.orders if self.asked_classes else self.asked_order
        return {
            "classes": self.asked_classes or "auto",
            "order": "auto" if self.asked_order is None else order,
            "structure": self.stated_structure,
            "noise": "function" if callable(self.noise) else self.noise,
            **{name: getattr(self, name) for name in names},
            **self.given,
        }

    def with_size(self, classes: int, order: int) -> "Plan":
        """Orders that the user has listed stay."""
        return (
            self if isinstance(self.asked_order, list) else self._replace(orders=[order] * classes)
        )

    @property
    def order(self) -> int:
        return max(self.orders)

    def sized(self, dim: int, device: torch.device) -> dict[str, Tensor]:
        """The given values at their full shapes, with A as (classes, dim, state)."""
        classes, values = len(self.orders), {}
        for name, value in self.given.items():
            value = _sized(name, value, classes, self.order, dim).to(device)
            if name in ("Q", "R"):
                for matrix in value if name == "Q" else [value]:
                    check_covariance(f"The noise {name}", matrix)
            if name in self.shared and not (value == value[0]).all():
                raise TorchemError(f"{name} is shared, but its given values differ by class.")
            values[name] = value
        if "M" in values and (
            (values["M"] < 0).any() or (values["M"].sum(1) - 1).abs().max() > 1e-6
        ):
            raise TorchemError("Each row of M must hold probabilities that sum to one.")
        if "A" in values:
            values["A"] = values["A"].transpose(1, 2).flatten(2) * lags_used(
                self.orders, dim, device
            )
        return values


def lags_used(orders: Sequence[int], dim: int, device: torch.device) -> Tensor:
    """A mask of (classes, 1, state)."""
    lags = torch.arange(max(orders) * dim, device=device) // dim
    return (lags < lags.new_tensor(orders)[:, None])[:, None]


def _sized(name: str, value: Tensor, classes: int, order: int, dim: int) -> Tensor:
    shape = {"A": (classes, order, dim, dim), "d": (classes, dim), "Q": (classes, dim, dim)}
    shape |= {"M": (classes, classes), "R": (dim,)}
    identity, full = torch.eye(dim, dtype=value.dtype, device=value.device), shape[name]
    if name == "A" and value.shape in ((), (order,), (classes, order)):
        value = value[..., None, None] * identity
    elif name == "Q" and value.shape in ((), (dim,)):
        value = value * identity
    elif dim == 1 and name in ("d", "Q") and value.shape == (classes,):
        value = value.view(full)
    if value.shape != full[len(full) - value.ndim :] or (name == "M" and value.ndim < 2):
        raise TorchemError(
            f"{name} has shape {tuple(value.shape)}. It needs {full}, or the end of that shape "
            "if it is the same for every class."
        )
    return value.expand(full).clone()


def order_of(order: int | str | Sequence[int]) -> int | list[int] | None:
    if isinstance(order, str) or not isinstance(order, Sequence):
        return count_or_auto("order", order, MOST_ORDER, least=0)
    return [count("order", lags, MOST_ORDER, least=0) for lags in order]


def noise_of(noise: Any, inference: str) -> str | Density | None:
    if noise is None and inference in ("backward", "ancestry"):
        return "gaussian"
    if noise is not None and inference == "exact":
        raise TorchemError("inference='exact' is for tracks without observation noise.")
    return noise if noise is None or callable(noise) else choice("noise", noise, ["gaussian"])
