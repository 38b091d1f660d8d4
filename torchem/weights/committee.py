"""`Committee`: several copies of a network, each in its own mode, predicting as a mixture."""

import copy
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import Any, Self

import torch
from torch import nn

from torchem.core import storage
from torchem.core.arguments import count
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL, EMModel, Record
from torchem.core.laws import Mixture
from torchem.core.prediction import OnlineFit, Prediction, SmoothedFit
from torchem.core.tasks import is_spread, run_all
from torchem.errors import TorchemWarning
from torchem.weights.drift_report import DriftReport
from torchem.weights.model import StateSpaceModel

#: The chance, per row, that the best member changes. It keeps every member in play.
SWITCHING = 0.02
MOST_MEMBERS = 100
_RESETTABLE = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.RNNBase, nn.Embedding)


class Committee(EMModel):
    """Works wherever a `StateSpaceModel` does, and takes its arguments.

    The first member trains `network` itself. The others train copies whose trainable weights are
    drawn afresh from torch's random generator. After a fit the members weigh the same; online,
    those that have lately predicted best weigh more.
    """

    def __init__(self, network: nn.Module, members: int = 5, **settings: Any) -> None:
        super().__init__()
        first = StateSpaceModel(network, **settings)
        copies = (_redrawn(network) for _ in range(count("members", members, MOST_MEMBERS) - 1))
        self.members = [first, *(StateSpaceModel(other, **settings) for other in copies)]
        self.network = network
        self.metadata: dict[str, Any] = {}
        #: Each member's share of the next prediction.
        self.shares = torch.full((members,), 1 / members, dtype=torch.float64)
        self._tol = DEFAULT_TOL
        self._data: tuple[Sequence[Any], torch.device | None] = (), None

    def __getattr__(self, name: str) -> Any:
        shared = ("method", "likelihood", "covariance", "chosen_covariance", "drift", "adapt")
        if name in shared:
            return getattr(self.members[0], name)
        if name in ("R", "Q", "trace_Q", "input_relevance"):
            pairs = zip(self.members, self.shares.tolist(), strict=True)
            values = [getattr(member, name) * share for member, share in pairs]
            return sum(values[1:], values[0])
        raise AttributeError(f"'Committee' object has no attribute {name!r}")

    def fit(
        self,
        x: Any,
        y: Any,
        times: Any = None,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        progress: bool = True,
    ) -> Self:
        self._fit((x, y) if times is None else (x, y, times), max_iter, tol, progress)
        return self

    def predict(self, x: Any, times: Any = None) -> Prediction:
        each = [member.predict(x, times) for member in self.members]
        return Prediction(self._mixture(each), each[0]._layout)

    def smooth(self, x: Any, y: Any, times: Any = None) -> SmoothedFit:
        """`weights` and the innovations are the first member's."""
        each = [member.smooth(x, y, times) for member in self.members]
        first = each[0]
        own = first.weights, first.innovations, first.innovation_variance
        return SmoothedFit(self._mixture(each), first._layout, *own)

    def update(self, x: Any, y: Any, times: Any = None) -> OnlineFit:
        each: list[OnlineFit] = self._each(lambda member: member.update(x, y, times))
        first = each[0]
        scores = torch.stack([fit.log_prob(y).reshape(len(fit.mean), -1) for fit in each], 1)
        scores = scores.double().nansum(2).clamp(min=-1e30).cpu()
        _, restore = self.members[0]._rows(x, y, times).in_time_order()
        shares, learned = torch.empty_like(scores), first.learned.tolist()
        for row in restore.argsort().tolist():
            shares[row] = self.shares
            if learned[row]:
                posterior = (self.shares.log() + scores[row]).softmax(0)
                self.shares = (1 - SWITCHING) * posterior + SWITCHING / len(each)
        law = Mixture([fit._law for fit in each], shares.T.to(first.mean.device))
        return OnlineFit(law, first._layout, first._y, first.learned)

    def drift_report(self, x: Any, y: Any, times: Any = None) -> DriftReport:
        """The report of the member with the median evidence."""
        reports = [member.drift_report(x, y, times) for member in self.members]
        return sorted(reports, key=lambda report: report.evidence)[len(reports) // 2]

    def save(self, path: str | os.PathLike[str]) -> None:
        self.members[0]._fitted()
        storage.save(self, path)

    def settings(self) -> dict[str, Any]:
        return self.members[0].settings() | {"members": len(self.members)}

    def _mixture(self, each: Sequence[Prediction]) -> Mixture:
        shares = self.shares.to(each[0].mean.device)[:, None].expand(-1, len(each[0].mean))
        return Mixture([prediction._law for prediction in each], shares)

    def _each(self, call: Callable[[StateSpaceModel], Any]) -> list[Any]:
        """Call every member. What they say of the data is the same, so only the first says it."""
        first = call(self.members[0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TorchemWarning)
            return [first, *map(call, self.members[1:])]

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        self._each(lambda member: member.begin(batches, device))
        self._data = batches, device
        if not self.members[0].history:
            self.history, self.converged = [], False
            self.shares = torch.full_like(self.shares, 1 / len(self.members))

    def iterate(self, tol: float = DEFAULT_TOL) -> Record:
        self._tol = tol
        return super().iterate(tol)

    def e_step(self) -> None:
        """The members are independent, so each takes its whole iteration in `m_step`."""

    def m_step(self, expectations: None) -> Record:
        waits = self._tol > 0 and not self.converged
        busy = [member for member in self.members if not (waits and member.converged)]
        if is_spread():
            states = run_all(partial(_iterated, self._data, self._tol), busy)
            for member, state in zip(busy, states, strict=True):
                member.load_state_dict(state)
                member.begin(*self._data)
        else:
            for member in busy:
                member.iterate(self._tol)
        return _mean([member.history[-1] for member in self.members])

    def end(self) -> None:
        for member in self.members:
            member.end()
        self._data = (), None

    def score_batch(self, batch: Any) -> Record:
        """The members' mean error, which the mixture's does not exceed."""
        return _mean([member.score_batch(batch) for member in self.members])

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": [dict(figures) for figures in self.history],
            "converged": self.converged,
            "shares": self.shares,
            "members": [member.state_dict() for member in self.members],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history = [dict(figures) for figures in state["history"]]
        self.converged, self.shares = state["converged"], state["shares"].cpu()
        for member, own in zip(self.members, state["members"], strict=True):
            if member.network is not self.network:
                member.network.load_state_dict(self.network.state_dict())
            member.load_state_dict(own)

    def _name_columns(self, inputs: list[str], targets: list[str]) -> None:
        for member in self.members:
            member._name_columns(inputs, targets)

    def _forget_run(self) -> None:
        for member in self.members:
            member._forget_run()

    def _label(self) -> str:
        return f"{len(self.members)} members, {self.members[0]._label()}"

    def _stalled(self, least_gain: float, since: int = 0) -> bool:
        return all(member.converged for member in self.members)

    def _observed_count(self) -> int:
        return self.members[0]._observed_count()


WeightModel = StateSpaceModel | Committee


def weight_model(network: nn.Module, members: Any, **settings: Any) -> WeightModel:
    """A committee, or for one member a single model."""
    if count("members", members) == 1:
        return StateSpaceModel(network, **settings)
    return Committee(network, members, **settings)


def _iterated(data: tuple[Any, Any], tol: float, member: StateSpaceModel) -> dict[str, Any]:
    member.begin(*data)
    member.iterate(tol)
    return member.state_dict()


def _mean(records: Sequence[Record]) -> Record:
    return {key: fmean(record[key] for record in records) for key in records[0]}


@torch.no_grad()
def _redrawn(network: nn.Module) -> nn.Module:
    """A copy with new trainable weights. Frozen ones are shared, not copied."""
    frozen: dict[int, Any] = {id(p): p for p in network.parameters() if not p.requires_grad}
    other = copy.deepcopy(network, frozen)
    for layer in other.modules():
        own = list(layer.parameters(recurse=False))
        if isinstance(layer, _RESETTABLE) and all(weight.requires_grad for weight in own):
            layer.reset_parameters()
            continue
        for weight in own:
            if weight.requires_grad and weight.numel() > 1:
                # As wide as the user's own start, whatever rule made that.
                weight.copy_(weight.mean() + weight.std() * torch.randn_like(weight))
    return other
