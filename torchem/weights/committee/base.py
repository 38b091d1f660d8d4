"""`Ensemble`: independent models that iterate side by side, and the rules that weight them."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.contract import DEFAULT_TOL, Record
from torchem.core.distributions import Mixture, Normal, Student, bisected
from torchem.core.plain import Plain
from torchem.family.model import EMModel
from torchem.weights.model import StateSpaceModel

Shares = Float[Tensor, " members"]
LogDensities = Float[Tensor, "members rows"]

#: Stacking shrinks the shares to equal ones, as if this many rows had been shared out evenly.
PSEUDO_ROWS, STACKING_STEPS = 2.0, 100
#: The chance, per row, that the best member changes. It keeps every member in play.
SWITCHING = 0.02


class Ensemble(EMModel):
    """An iteration is one iteration of each member that has not converged."""

    _tol = DEFAULT_TOL

    @property
    @abstractmethod
    def _members(self) -> Sequence[StateSpaceModel]: ...

    @property
    def _comparable(self) -> Sequence[StateSpaceModel]:
        """The members whose figures make the ensemble's."""
        return self._members

    @property
    def _unfinished(self) -> list[StateSpaceModel]:
        waits = self._tol > 0 and not self.converged
        return [member for member in self._members if not (waits and member.converged)]

    def iterate(self, tol: float = DEFAULT_TOL) -> Record:
        """Run one iteration and return its figures. `tol` is in nats per observed value."""
        self._tol = tol
        return super().iterate(tol)

    def e_step(self) -> Iterator[tuple[StateSpaceModel, Any]]:
        """Each member with its expectations. They are made as needed, so one set is in memory."""
        return ((member, member.e_step()) for member in self._unfinished)

    def m_step(self, expectations: Iterable[tuple[StateSpaceModel, Any]]) -> Record:
        """Update each member from the result of `e_step`. Returns the means of their figures."""
        for member, found in expectations:
            member._recorded(member.m_step(found), self._tol)
        return mean_of([member.history[-1] for member in self._comparable])

    def state_dict(self) -> Plain:
        """Everything learned, the members' own states included, as tensors and plain values."""
        return super().state_dict() | {"members": [one.state_dict() for one in self._members]}

    def _stalled(self, values: list[float], least_gain: float) -> bool:
        return all(member.converged for member in self._members)


class Copies(Mixture):
    """The members' mixture. Its draws keep the order of the uniforms, and so their copula."""

    def draw(self, uniforms: Tensor) -> Tensor:
        if not all(type(one) in (Normal, Student) for one in self.predictives):
            return super().draw(uniforms)
        low, high = torch.stack([one.icdf(uniforms[0]) for one in self.predictives]).aminmax(dim=0)

        return bisected(self.cdf, uniforms[0], low, high, 14)


def mean_of(records: Sequence[Record]) -> Record:
    return {key: fmean(record[key] for record in records) for key in records[0]}


def equal(members: int) -> Shares:
    return torch.ones(members, dtype=torch.float64, device="cpu") / members


def stacked(
    log_densities: LogDensities, weights: Float[Tensor, " rows"], pseudo_rows: float
) -> Shares:
    """Stacking (Yao et al. 2018): the shares w that maximise Σ_t log Σ_k w_k p_kt, by EM."""
    densities = log_densities.nan_to_num(-1e300, neginf=-1e300).softmax(0)
    shares = torch.full_like(densities[:, 0], 1 / len(densities))
    for _ in range(STACKING_STEPS):
        claimed = shares * (densities @ (weights / (shares @ densities)))
        shares = (claimed + pseudo_rows / len(shares)) / (weights.sum() + pseudo_rows)
    return shares


def fixed_share(shares: Shares, log_densities: Shares) -> Shares:
    """After one more row: w ← (1 − α) · posterior + α / K (Herbster and Warmuth 1998)."""
    return (1 - SWITCHING) * (shares.log() + log_densities).softmax(0) + SWITCHING / len(shares)
