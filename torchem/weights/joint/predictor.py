"""A model's posterior as it stands, apart from what the model goes on to learn."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from torchem.core.atomic import forked
from torchem.core.distributions import Predictive
from torchem.data.trees import Inputs
from torchem.errors import TorchemError
from torchem.weights.abstract import AbstractWeights
from torchem.weights.filters import Filters
from torchem.weights.linearised import GaussianOutputs
from torchem.weights.specification import Specification
from torchem.weights.state import State

#: Each member's outputs, followed by those of its restarted filter if that has a share.
Moments = Sequence[Sequence[GaussianOutputs]]


class OneNetwork(Protocol):
    state: State | None

    @property
    def _spec(self) -> Specification: ...

    def _fitted(self) -> State: ...


class Mixing(ABC):
    """A model that mixes its members' predictions. Any other is its own only member."""

    members: Sequence[OneNetwork]
    shares: Tensor

    @abstractmethod
    def _together(self, predictives: Sequence[Predictive], x: Inputs) -> Predictive: ...


class Predictor:
    """It holds only references, since learning replaces a posterior and never changes one."""

    def __init__(self, model: AbstractWeights) -> None:
        with model._turns.lock:  # Another thread may be in an update.
            model._fitted()
            self.model: Any = copy.copy(model)
            self.shares = torch.ones(1, device="cpu")
            members: list[OneNetwork] = [cast(OneNetwork, self.model)]
            if isinstance(self.model, Mixing):
                members = self.model.members = [*map(forked, self.model.members)]
                self.shares = self.model.shares
            self.members = [Filters(each._spec, each._fitted(), lasting=True) for each in members]
            for member, filters in zip(members, self.members, strict=True):
                member.state = filters.state
        self.units = self.members[0].state.units
        self.is_additive = self.members[0].spec.likelihood.is_additive

    def check_times(self, times: Tensor | None) -> None:
        has_A = self.members[0].state.fitted.parameters.A is not None
        if has_A and times is not None and (times != times[0]).any():
            raise TorchemError("Under a transition A, the rows of a posterior must share one time.")

    def moments(self, x: Inputs, times: Tensor | None, tracks: bool) -> Moments:
        return [member.outputs(x, times, tracks) for member in self.members]

    def predictive(self, x: Inputs, moments: Moments, certain: bool = False) -> Predictive:
        """As `predict` gives it. With `certain`, as if the weights were known."""
        pairs = zip(self.members, moments, strict=True)
        each = [member.predictive(outputs, certain) for member, outputs in pairs]
        return self.model._together(each, x) if isinstance(self.model, Mixing) else each[0]
