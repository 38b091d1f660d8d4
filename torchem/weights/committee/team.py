"""A committee's members and their shares: what every `Team` does, and the copies of a network."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchem.core.distributions import Mixture, Normal, Predictive, Student, bisected
from torchem.core.plain import Plain
from torchem.core.prediction import OnlineFit, Prediction
from torchem.data.batches import Data
from torchem.data.labels import Labels
from torchem.data.rows import Rows
from torchem.data.schema import Schema
from torchem.errors import silenced
from torchem.numerics.jacobians.copying import private_copy
from torchem.weights.committee.stacking import Stacking
from torchem.weights.model import StateSpaceModel
from torchem.weights.scaling import constants

Shares = Float[Tensor, " members"]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Team(ABC):
    """How the members are made and mixed. A step returns the team that takes this one's place."""

    #: Whether NaN may mark a missing input.
    takes_gaps: ClassVar[bool] = False
    #: What a file holds in place of a single model's entries.
    in_file: ClassVar[Plain] = {}
    #: The chance per row that the best member changes, which keeps every member in play, and the
    #: power of a row's likelihood by which the shares move.
    switching: ClassVar = 0.02
    pace: ClassVar = 1.0

    members: Sequence[StateSpaceModel]
    shares: Shares
    stacking: Stacking | None

    @abstractmethod
    def settings(self) -> Plain:
        """The committee's arguments."""

    @abstractmethod
    def changed(self, name: str, value: Any) -> Self:
        """With one setting changed."""

    @abstractmethod
    def renewed(self, data: Data, device: torch.device | None, schema: Schema | None) -> Self:
        """With the members for a new run. This team's own keep what they have learned."""

    @abstractmethod
    def loaded(self, states: list[Plain]) -> Self:
        """With members that have taken over these states."""

    @abstractmethod
    def predict(self, x: Tensor, times: Tensor | None) -> Prediction: ...

    @abstractmethod
    def updated(self, rows: Rows) -> tuple[Self, OnlineFit]: ...

    @property
    def first(self) -> StateSpaceModel:
        """It answers for the settings, the units and the clock, which all members share."""
        return self.members[0]

    @property
    def leader(self) -> StateSpaceModel:
        """The member whose network is shown."""
        return self.first

    @property
    def comparable(self) -> Sequence[StateSpaceModel]:
        """The members whose figures make the committee's."""
        return self.members

    def figure(self, name: str) -> Any:
        """The mean of an attribute of the members."""
        pairs = zip(self.members, self.shares.tolist(), strict=True)
        values = [getattr(member, name) * share for member, share in pairs]
        return sum(values[1:], values[0])

    def labels_in(self, y: Any) -> Labels | None:
        return self.first._labels_in(y)

    def streams(self, data: Data) -> bool:
        return self.first._streamed(data)

    def to_learn(self, data: Data) -> Data:
        """The rows as the members get them."""
        return data

    def ended(self) -> Self:
        self.each(lambda member: member.end())
        return self

    def together(
        self, predictives: Sequence[Predictive], shares: Tensor, x: Tensor | None = None
    ) -> Predictive:
        """The members' predictions as one, under shares for all rows or for each."""
        return mixture(predictives, shares)

    def left_out(self, rows: slice | Tensor) -> Predictive:
        """Under the shares that the fit gave."""
        each = [member._left_out_predictive(rows) for member in self.members]
        stacked = self.stacking.stacked if self.stacking else None
        return self.together(each, equal(len(each)) if stacked is None else stacked)

    def mixed(
        self, fits: list[OnlineFit], in_time_order: Sequence[int], x: Tensor | None = None
    ) -> tuple[Self, OnlineFit]:
        """The members' one-step predictions as one. The shares move after each of these rows.

        w ← (1 − α) · posterior + α / K (Herbster and Warmuth 1998), among those that have a share.
        """
        first, y = fits[0], fits[0]._y.double()
        outliers = 2 * torch.stack([fit.doubted for fit in fits]).sum(0) > len(fits)
        learned = (first.learned & ~outliers).tolist()
        if in_time_order:
            is_scored = self.first._observation_model.scored(y)
            each = [fit._predictive.log_prob(y).where(is_scored, 0) for fit in fits]
            scores = torch.stack(each, 1).nansum(2).clamp(min=-1e30).cpu()
        shares, by_row = self.shares, self.shares.repeat(len(y), 1)
        for row in in_time_order:
            by_row[row] = shares
            if learned[row]:
                posterior = (shares.log() + self.pace * scores[row]).softmax(0)
                shares = posterior.lerp(shares.sign() / shares.count_nonzero(), self.switching)
        predictive = self.together([fit._predictive for fit in fits], by_row, x)
        fit = OnlineFit(predictive, first._layout, first._y, first.learned, outliers)
        return replace(self, shares=shares), fit

    def each(self, call: Callable[[Any], Result]) -> list[Result]:
        """Call every member. What they say of the data is the same, so only the first says it."""
        first = call(self.first)
        with silenced():
            return [first, *map(call, self.members[1:])]


class Copies(Team):
    """The first member trains the user's network, and the others copies with new weights."""

    @classmethod
    def of(cls, network: nn.Module, size: int, settings: Plain) -> Self:
        first = StateSpaceModel(network, **settings)
        sharing = partial(private_copy, share_frozen=True)
        another = sharing if first.pretrained else constants.another
        others = [
            StateSpaceModel(another(network), **copy.deepcopy(first.settings()))
            for _ in range(size - 1)
        ]
        return cls([first, *others], equal(size), None)

    def settings(self) -> Plain:
        return self.first.settings() | {"members": len(self.members)}

    def changed(self, name: str, value: Any) -> Self:
        self.each(lambda member: setattr(member, name, value))
        return self

    def renewed(self, data: Data, device: torch.device | None, schema: Schema | None) -> Self:
        return replace(self, members=[copy.copy(member) for member in self.members])

    def loaded(self, states: list[Plain]) -> Self:
        for member, state in zip(self.members, states, strict=True):
            if member is not self.first:
                member.network.load_state_dict(self.first.network.state_dict())
            member.load_state_dict(state)
        return self

    def predict(self, x: Tensor, times: Tensor | None) -> Prediction:
        each = [member._predict(x, times) for member in self.members]
        predictives = [prediction._predictive for prediction in each]
        return Prediction(mixture(predictives, self.shares), each[0]._layout)

    def updated(self, rows: Rows) -> tuple[Self, OnlineFit]:
        return self.mixed(self.each(lambda member: member._update(rows)), time_order(rows))


class _InOrder(Mixture):
    """Its draws keep the order of the uniforms, and so their copula."""

    def draw(self, uniforms: Tensor) -> Tensor:
        if not all(type(part) in (Normal, Student) for part in self.predictives):
            return super().draw(uniforms)
        each = torch.stack([part.icdf(uniforms[0]) for part in self.predictives])
        return bisected(self.cdf, uniforms[0], each.amin(0), each.amax(0), 14)


def mixture(predictives: Sequence[Predictive], shares: Tensor) -> Mixture:
    mean = predictives[0].mean
    return _InOrder(predictives, shares.to(mean).expand(mean.shape[0], -1).T)


def equal(members: int) -> Shares:
    return torch.ones(members, dtype=torch.float64, device="cpu") / members


def time_order(rows: Rows) -> list[int]:
    return rows.in_time_order()[1].argsort().tolist()
