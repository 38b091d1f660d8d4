"""A model's posterior as it stands, apart from what the model goes on to learn."""

import copy
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchem.core.distributions import Predictive
from torchem.data.batches import Inputs
from torchem.errors import TorchemError
from torchem.weights.filters import Filters
from torchem.weights.linearised import GaussianOutputs

#: Each member's outputs, followed by those of its restarted filter if that has a share.
Moments = Sequence[Sequence[GaussianOutputs]]


class Predictor:
    """It holds only references, since learning replaces a posterior and never changes one."""

    def __init__(self, model: Any) -> None:
        with model._turns.lock:  # Another thread may be in an update.
            model._fitted()
            self.model = copy.copy(model)
            members = [copy.copy(member) for member in getattr(model, "members", ())]
            self.members = [
                Filters(one._spec, one.state, lasting=True) for one in members or [model]
            ]
            for member, filters in zip(members or [self.model], self.members, strict=True):
                member.state = filters.state
        self.units = self.members[0].state.units
        self.shares: Tensor = self.units.targets.scale.new_ones(1)
        if members:
            self.model.members, self.shares = members, model.shares
        self.is_additive: bool = model._observation_model.is_additive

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
        if not hasattr(self.model, "members"):
            return each[0]
        return self.model._together(each, self.shares, x)
