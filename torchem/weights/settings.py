"""The user's choices for a `StateSpaceModel`, checked, and their starting values as tensors."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchem.core.arguments import choice, count, flag, structure_of
from torchem.core.plain import Plain
from torchem.data.arrays import as_parameter, check_covariance, given_values
from torchem.data.labels import Label, checked_classes
from torchem.errors import TorchemError
from torchem.numerics.gaussian import dense, identity_like
from torchem.weights import likelihoods
from torchem.weights.forms import FORMS
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.scaling.units import Units
from torchem.weights.stream import rules

PARAMETERS = ("R", "Q", "A", "mu", "Pi")
# The first structure of each parameter is its default. "tensor" is one variance per weight tensor;
# "input" also splits the first layer by input column.
STRUCTURES = {
    "calibrated": {
        "R": ("diagonal", "fixed", "scalar", "full"),
        "Q": ("tensor", "fixed", "scalar", "diagonal"),
        "A": ("fixed",),
        "mu": ("fixed",),
        "Pi": ("input", "tensor", "fixed", "scalar", "diagonal"),
    },
    "classic": {
        "R": ("diagonal", "fixed", "scalar", "full"),
        "Q": ("diagonal", "fixed", "scalar", "full"),
        "A": ("fixed", "scalar", "diagonal", "full"),
        "mu": ("full", "fixed", "scalar"),
        "Pi": ("full", "fixed", "scalar", "diagonal"),
    },
}


@dataclass(frozen=True)
class Settings:
    """The arguments of `StateSpaceModel`, which documents them."""

    method: str
    likelihood: Any
    covariance: str
    drift: bool | str
    standardize: bool
    classes: list[Label] | None
    adapt: str
    warmup: int
    noise: str
    pretrained: bool
    #: Starting values.
    given: dict[str, Tensor]
    #: The structures that the user chose.
    chosen: dict[str, str]

    @classmethod
    def checked(cls, **arguments: Any) -> "Settings":
        options: Plain = {
            "method": STRUCTURES,
            "covariance": ["auto", *FORMS, "kronecker"],
            "adapt": rules(),
        }
        classes, warmup, drift = arguments["classes"], arguments["warmup"], arguments["drift"]
        settings = cls(
            **{name: choice(name, arguments[name], known) for name, known in options.items()},  # type: ignore[arg-type]
            likelihood=likelihoods.checked(arguments["likelihood"]),
            **{name: flag(name, arguments[name]) for name in ("standardize", "pretrained")},  # type: ignore[arg-type]
            drift=drift if isinstance(drift, str) and drift == "auto" else flag("drift", drift),
            noise=choice("noise", arguments["noise"], ("auto", "constant", "varying")),
            classes=None if classes is None else checked_classes(classes),
            warmup=warmup and count("warmup", warmup),
            given=given_values({name: arguments.get(name) for name in PARAMETERS}, PARAMETERS),
            chosen=dict(arguments["structure"] or {}),
        )
        settings.structure_under(likelihoods.observation_model(settings.likelihood))
        return settings

    def arguments(self) -> Plain:
        plain = {field.name: getattr(self, field.name) for field in fields(self)[:-2]}
        return plain | self.given | {"structure": dict(self.chosen)}

    def structure_under(self, likelihood: ObservationModel) -> dict[str, str]:
        """How each parameter is learned. Refuses settings that do not go together."""
        given, name = self.given, f"likelihood={likelihood.name!r}"
        structure = structure_of(
            STRUCTURES[self.method], self.chosen, f" with method={self.method!r}"
        )
        structure |= ({} if likelihood.has_noise else {"R": "fixed"}) | (
            {} if self.drift else {"Q": "fixed"}
        )
        if self.classes is not None and not likelihood.has_labels:
            raise TorchemError("classes needs likelihood='bernoulli' or 'categorical'.")
        if structure["R"] == "full" and not likelihood.is_gaussian:
            raise TorchemError(f"{name} takes a diagonal or scalar R, not a full one.")
        if "R" in {*self.chosen, *given} and not likelihood.has_noise:
            raise TorchemError(f"{name} has no noise R to set.")
        if self.noise == "varying" and not likelihood.is_additive:
            raise TorchemError(f"The noise of {name} varies by itself. Leave noise out.")
        if self.noise == "varying" and self.method == "classic":
            raise TorchemError("noise='varying' needs method='calibrated'.")
        if not self.drift and structure["A"] != "fixed":
            raise TorchemError("A cannot be learned with drift=False: the weights do not move.")
        if not self.drift and ("A" in given or ("Q" in given and given["Q"].any())):
            raise TorchemError("Q and A cannot be given with drift=False: the weights do not move.")
        return structure


def in_standard_units(
    settings: Settings, structure: dict[str, str], A: Any, units: Units, size: int
) -> dict[str, Tensor]:
    """The starting values."""
    values, method = {}, settings.method
    given = settings.given | {"A": A} | ({} if settings.drift else {"Q": 0.0})
    for name, value in given.items():
        if value is not None:
            length = len(units.noise_scale) if name == "R" else size
            value = _sized(name, as_parameter(name, value), length, structure[name], method)
            values[name] = value.to(units.device)
    if "R" in values:
        values["R"] = values["R"] / units.noise_scale
    if "Q" in values:
        values["Q"] = values["Q"] / units.drift_scale(values["Q"])
    if structure["A"] != "fixed":
        values.setdefault("A", torch.eye(size, dtype=torch.float64, device=units.device))
    elif "A" in values and torch.equal(values["A"], identity_like(values["A"])):
        del values["A"]
    return values


def _sized(name: str, value: Tensor, size: int, structure: str, method: str) -> Tensor:
    """R and A as matrices; Q and Π as vectors unless they need more; μ as a vector."""
    shapes = [(), (size,)] if name == "mu" else [(), (size,), (size, size)]
    if value.shape not in shapes:
        raise TorchemError(f"{name} has shape {tuple(value.shape)}; it needs one of {shapes}.")
    if value.ndim == 2 and torch.equal(value, torch.diag(value.diagonal())):
        value = value.diagonal()
    value = value.expand(size).clone() if value.ndim < 2 else value
    if value.ndim == 2 and name in ("Q", "Pi") and method == "calibrated":
        raise TorchemError(f"A full {name} needs method='classic'; or give a diagonal one.")
    if value.ndim == 2 and structure not in ("fixed", "full"):
        raise TorchemError(f"{name} is a full matrix, but its structure is {structure!r}.")
    if name in ("R", "Q", "Pi"):
        check_covariance(name, value)
    return dense(value) if name in ("R", "A") else value
