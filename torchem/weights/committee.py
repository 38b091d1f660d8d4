"""`Committee`: several copies of a network, each in its own mode, predicting as a mixture."""

import copy
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from torchem.core.arguments import count
from torchem.core.contract import DEFAULT_TOL, Record
from torchem.core.plain import Plain, to_plain
from torchem.core.prediction import OnlineFit, Prediction, SmoothedFit
from torchem.core.rows import Rows
from torchem.core.tasks import is_spread, run_all
from torchem.errors import TorchemWarning
from torchem.weights.calls import WeightModel
from torchem.weights.drift_report import DriftReport
from torchem.weights.model import StateSpaceModel
from torchem.weights.state import State

#: The chance, per row, that the best member changes. It keeps every member in play.
SWITCHING = 0.02
MOST_MEMBERS = 100
_RESETTABLE = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.RNNBase, nn.Embedding)


def _shared(name: str) -> Any:
    """An attribute that is the same in all members."""

    def change(committee: "Committee", value: Any) -> None:
        for member in committee.members:
            setattr(member, name, value)

    return property(lambda committee: getattr(committee.members[0], name), change)


def _mixed(name: str) -> Any:
    def mean(committee: "Committee") -> Any:
        pairs = zip(committee.members, committee.shares.tolist(), strict=True)
        values = [getattr(member, name) * share for member, share in pairs]
        return sum(values[1:], values[0])

    return property(mean, doc=f"The members' `{name}`, weighted by their shares.")


class Committee(WeightModel):
    """Works wherever a `StateSpaceModel` does, and takes its arguments.

    The first member trains `network` itself. The others train copies whose trainable weights are
    drawn afresh from torch's random generator. After a fit the members weigh the same; online,
    those that have lately predicted best weigh more. `smooth` gives the first member's weights and
    innovations, and `drift_report` that of the member with the median evidence.
    """

    def __init__(self, network: nn.Module, members: int = 5, **settings: Any) -> None:
        first = StateSpaceModel(network, **settings)
        copies = (_redrawn(network) for _ in range(count("members", members, MOST_MEMBERS) - 1))
        self.members = [first, *(StateSpaceModel(other, **settings) for other in copies)]
        super().__init__()
        self.network = network
        #: Each member's share of the next prediction.
        self.shares = torch.full((members,), 1 / members, dtype=torch.float64)
        self._tol = DEFAULT_TOL
        self._data: tuple[Sequence[Any], torch.device | None] = (), None

    schema, _settings = _shared("schema"), _shared("_settings")
    chosen_covariance = _shared("chosen_covariance")
    R, Q, trace_Q, input_relevance = map(_mixed, ("R", "Q", "trace_Q", "input_relevance"))

    def settings(self) -> Plain:
        return self.members[0].settings() | {"members": len(self.members)}

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        self._each(lambda member: member.begin(batches, device))
        self._data, self.observed_count = (batches, device), self.members[0].observed_count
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

    def state_dict(self) -> Plain:
        members = [member.state_dict() for member in self.members]
        return super().state_dict() | {"shares": self.shares, "members": members}

    def load_state_dict(self, state: Plain) -> None:
        for member, own in zip(self.members, state["members"], strict=True):
            if member.network is not self.network:
                member.network.load_state_dict(self.network.state_dict())
            member.load_state_dict(own)
        super().load_state_dict({"state": None, "schema": to_plain(self.schema)} | state)
        self.shares = state["shares"].cpu()

    def _forget(self) -> None:
        self._each(StateSpaceModel._forget)

    def _label(self) -> str:
        return f"{len(self.members)} members, {self.members[0]._label()}"

    def _stalled(self, values: list[float], least_gain: float) -> bool:
        return all(member.converged for member in self.members)

    def _fitted(self) -> State:
        return self.members[0]._fitted()

    @property
    def _has_started(self) -> bool:
        return self.members[0]._has_started

    def _start_cold(self, x: Any, y: Any, times: Any = None) -> None:
        self._each(lambda member: member._start_cold(x, y, times))

    def _predict(self, x: Tensor, times: Tensor | None) -> Prediction:
        return Prediction.mixture([one._predict(x, times) for one in self.members], self.shares)

    def _update(self, rows: Rows) -> OnlineFit:
        each: list[OnlineFit] = self._each(lambda member: member._update(rows))
        first, learned = each[0], each[0].learned.tolist()
        scores = torch.stack([fit._law.log_prob(first._y.double()) for fit in each], 1)
        if (labels := first._layout.labels) and labels.exclusive:
            scores = scores * first._y[:, None]
        scores = scores.nansum(2).clamp(min=-1e30).cpu()
        shares = torch.empty_like(scores)
        for row in rows.in_time_order()[1].argsort().tolist():
            shares[row] = self.shares
            if learned[row]:
                posterior = (self.shares.log() + scores[row]).softmax(0)
                self.shares = (1 - SWITCHING) * posterior + SWITCHING / len(each)
        law = Prediction.mixture(each, shares)._law
        return OnlineFit(law, first._layout, first._y, first.learned)

    def _smooth(self, rows: Rows) -> SmoothedFit:
        first, *_ = each = [member._smooth(rows) for member in self.members]
        own = first.weights, first.innovations, first.innovation_variance
        return SmoothedFit(Prediction.mixture(each, self.shares)._law, first._layout, *own)

    def _drift_report(self, rows: Rows) -> DriftReport:
        reports = [member._drift_report(rows) for member in self.members]
        return sorted(reports, key=lambda report: report.evidence)[len(reports) // 2]

    def _score(self, rows: Rows) -> Record:
        """The members' mean error, which the mixture's does not exceed."""
        return _mean([member._score(rows) for member in self.members])

    def _each(self, call: Callable[[StateSpaceModel], Any]) -> list[Any]:
        """Call every member. What they say of the data is the same, so only the first says it."""
        first = call(self.members[0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TorchemWarning)
            return [first, *map(call, self.members[1:])]


AnyWeights = StateSpaceModel | Committee


def weight_model(network: nn.Module, members: Any, **settings: Any) -> AnyWeights:
    """A committee, or for one member a single model."""
    if count("members", members) == 1:
        return StateSpaceModel(network, **settings)
    return Committee(network, members, **settings)


def _iterated(data: tuple[Any, Any], tol: float, member: StateSpaceModel) -> Plain:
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
