"""The user's choices for a `StateSpaceModel`, checked, and their starting values as tensors."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchem.core.arguments import choice
from torchem.core.arrays import as_parameter, check_covariance
from torchem.errors import TorchemError
from torchem.numerics.gaussian import dense, identity_like
from torchem.weights.discrete import Bernoulli, Categorical, Poisson
from torchem.weights.likelihoods import Gaussian, Likelihood, StudentT
from torchem.weights.units import Units

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "bernoulli": Bernoulli,
    "categorical": Categorical,
    "poisson": Poisson,
}
_SHAPES = ("fixed", "scalar", "diagonal", "full")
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
        "A": _SHAPES,
        "mu": ("full", "fixed", "scalar"),
        "Pi": ("full", "fixed", "scalar", "diagonal"),
    },
}


def full_structure(
    method: str, chosen: Mapping[str, str], drift: bool, likelihood: str
) -> dict[str, str]:
    allowed = STRUCTURES[method]
    structure = {name: options[0] for name, options in allowed.items()}
    if method == "calibrated" and likelihood in ("bernoulli", "categorical"):
        # Labels say too little to give each input a variance of its own.
        structure["Pi"] = "tensor"
    for name, value in chosen.items():
        name = choice("A key of structure", name, allowed)
        context = f" with method={method!r}"
        structure[name] = choice(f"structure[{name!r}]", value, allowed[name], context)
    if likelihood == "student_t" and structure["R"] == "full":
        raise TorchemError("likelihood='student_t' takes a diagonal or scalar R, not a full one.")
    if not LIKELIHOODS[likelihood].has_noise:
        if "R" in chosen:
            raise TorchemError(f"likelihood={likelihood!r} has no noise R to set.")
        structure["R"] = "fixed"
    if not drift:
        if structure["A"] != "fixed":
            raise TorchemError("A cannot be learned with drift=False: the weights do not move.")
        structure["Q"] = "fixed"
    return structure


def given_values(values: Mapping[str, Any], drift: bool, likelihood: str) -> dict[str, Tensor]:
    given = {name: as_parameter(name, value) for name, value in values.items() if value is not None}
    if "R" in given and not LIKELIHOODS[likelihood].has_noise:
        raise TorchemError(f"likelihood={likelihood!r} has no noise R to set.")
    if not drift and ("A" in given or ("Q" in given and given["Q"].any())):
        raise TorchemError("Q and A cannot be given with drift=False: the weights do not move.")
    return given


def in_standard_units(
    given: Mapping[str, Any], structure: Mapping[str, str], method: str, units: Units, size: int
) -> dict[str, Tensor]:
    values = {}
    for name, value in given.items():
        if value is not None:
            length = len(units.noise_scale) if name == "R" else size
            value = _sized(name, as_parameter(name, value), length, structure[name], method)
            values[name] = value.to(units.device)
    if "R" in values:
        values["R"] = values["R"] / units.noise_scale
    if "Q" in values:
        values["Q"] = values["Q"] / units.drift_scale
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
