"""`Committee`: several networks, each in its own mode, predicting together."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from torchem.core.arguments import count, suggesting
from torchem.core.contract import DEFAULT_TOL, Record
from torchem.core.distributions import Predictive
from torchem.core.plain import Plain
from torchem.core.prediction import OnlineFit, Prediction, SmoothedFit
from torchem.core.tasks import is_spread, run_all
from torchem.data.batches import Data
from torchem.data.labels import Labels
from torchem.data.rows import Batch, Rows
from torchem.data.schema import Schema
from torchem.errors import TorchemError
from torchem.numerics.devices import free_memory
from torchem.weights.base import WeightModel
from torchem.weights.committee.automatic import Automatic
from torchem.weights.committee.stacking import Stacking
from torchem.weights.committee.team import Copies, Team, equal
from torchem.weights.diagnostics import DriftReport
from torchem.weights.em.run import Expected
from torchem.weights.joint.predictor import Mixing
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.model import StateSpaceModel
from torchem.weights.scaling.units import refuse_positions
from torchem.weights.settings import Settings
from torchem.weights.smoothing import SmootherMethod
from torchem.weights.state import State

USUAL_COPIES, MOST_MEMBERS = 5, 100


def _mixed(name: str) -> Any:
    def mean(committee: "Committee") -> Any:
        committee._fitted()
        return committee._team.figure(name)

    return property(mean, doc=f"The members' `{name}`, weighted by their shares.")


def _of_team(name: str, doc: str) -> Any:
    def change(committee: "Committee", value: Any) -> None:
        committee._team = replace(committee._team, **{name: value})

    return property(lambda committee: getattr(committee._team, name), change, doc=doc)


@suggesting
class Committee(WeightModel, Mixing):
    """Several networks that predict together. It works wherever a `StateSpaceModel` does.

    Without a network it builds its own members for the table, each of another kind, and weights
    them by stacking, on their leave-one-out predictions. It then takes missing inputs and
    categories of many words, finds labels by itself, and fits a drift only if it is given times. Of
    the settings it takes `likelihood`, `classes`, `noise`, `drift`, `adapt` and `covariance`.

    With a network, the first member trains `network` itself. The others train copies whose
    trainable weights are drawn afresh from torch's random generator. After a fit they weigh the
    same; online, those that have lately predicted best weigh more.

    Args:
        network: The module to copy, if any.
        members: How many: by default five copies, or as many kinds as the table has room for.
        settings: The arguments of `StateSpaceModel`.
    """

    members: list[StateSpaceModel] = _of_team(
        "members", "The models that it consists of. An automatic committee has none before a fit."
    )
    shares: Tensor = _of_team("shares", "Each member's share of the next prediction.")
    state: Stacking | None = _of_team("stacking", "What it has learned, beside its members.")
    _tol = DEFAULT_TOL

    def __init__(
        self, network: nn.Module | None = None, members: int | None = None, **settings: Any
    ) -> None:
        size = None if members is None else count("members", members, MOST_MEMBERS)
        self._team: Team = (
            Automatic.of(size, settings)
            if network is None
            else Copies.of(network, size or USUAL_COPIES, settings)
        )
        super().__init__()
        self._takes_gaps = self._team.takes_gaps
        self._data: tuple[Sequence[Any], torch.device | None] = (), None

    R, Q, trace_Q, A, mu, Pi = map(_mixed, ("R", "Q", "trace_Q", "A", "mu", "Pi"))
    input_relevance = _mixed("input_relevance")

    @property
    def network(self) -> Any:  # type: ignore[override]
        """The given network, or else that of the member with the largest share."""
        return self._team.leader.network if self.members else None

    @property
    def fitted_likelihood(self) -> nn.Module | None:
        """The `Likelihood` of the member whose `network` is shown, if it has one."""
        return self._team.leader.fitted_likelihood

    @property
    def chosen_covariance(self) -> str:
        """The form of covariance of the member whose `network` is shown."""
        return self._team.leader.chosen_covariance

    @property
    def schema(self) -> Schema | None:
        """How a table's columns become the model's rows. None after a fit on bare arrays."""
        return self._schema

    @schema.setter
    def schema(self, schema: Schema | None) -> None:
        self._schema = schema
        for member in self.members:
            member.schema = schema

    def settings(self) -> Plain:
        """The constructor's arguments by name, other than the network."""
        return self._team.settings()

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        """Start or resume a run on one epoch's `batches`, each (x, y[, times[, weights]])."""
        data = self._data_in(batches)
        self.schema = data.schema or self.schema
        data = self._team.to_learn(data)
        if not (self._has_started and self._fitted().run):
            self._team = self._team.renewed(data, device, self.schema)
            self.schema = self.schema  # The new members need it too.
        self._team.each(lambda member: member.begin([data], device))
        first = self._team.first
        refuse_positions(first._running.state.units, "a Committee")
        self._check_memory()
        self._data = [data], device
        self.observed_count, self.schema = first.observed_count, first.schema
        if not first.history:
            self.history, self.converged, self.shares = [], False, equal(len(self.members))

    def _check_memory(self) -> None:
        """Each member has found room for its own iteration, but all keep their posteriors."""
        runs = (member._running for member in self.members)
        problems = [run.em.problem for run in runs if isinstance(run, SmootherMethod)]
        if not problems:
            return
        kept = sum(
            16 * problem.size.weights**2 for problem in problems if problem.form.matrix.is_dense
        )
        needed = kept + max(
            problem.form.memory(problem.size._replace(stretched=problem.most_stretches))
            for problem in problems
        )
        if needed > (free := free_memory(problems[0].y.device)):
            raise TorchemError(
                f"{len(problems)} members need about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} "
                "GB is free. Use fewer members, or covariance='kronecker'."
            )

    def iterate(self, tol: float = DEFAULT_TOL) -> Record:
        """One iteration of each member that has not converged. `tol` is in nats per value."""
        self._tol = tol
        return super().iterate(tol)

    def e_step(self) -> Iterator[tuple[StateSpaceModel, Expected | None]]:
        """Each member with its expectations, one at a time. Under Ray, a task runs both steps."""
        waits = self._tol > 0 and not self.converged
        busy = [member for member in self.members if not (waits and member.converged)]
        if not is_spread():
            return ((member, member.e_step()) for member in busy)
        states = run_all(partial(_iterated, self._data, self._tol), busy, self._data[1])
        for member, state in zip(busy, states, strict=True):
            member.load_state_dict(state)
            member.begin(*self._data)
        return iter(())

    def m_step(self, expectations: Iterable[tuple[StateSpaceModel, Expected | None]]) -> Record:
        """Update each member from the result of `e_step`. Returns the means of their figures."""
        for member, expected in expectations:
            member._recorded(member.m_step(expected), self._tol)
        return _mean_of([member.history[-1] for member in self._team.comparable])

    def _stalled(self, values: list[float], least_gain: float) -> bool:
        return all(member.converged for member in self.members)

    def end(self) -> None:
        """End each member's run. An automatic committee then stacks and calibrates them."""
        self._team = self._team.ended()
        self._data = (), None

    def state_dict(self) -> Plain:
        """Everything learned, the members' own states included, as tensors and plain values."""
        members = [member.state_dict() for member in self.members]
        state = super().state_dict() | {"members": members, "shares": self.shares}
        if self._has_started and self._reads_batches:
            # Each member has learned its own BatchNorm statistics.
            state["buffers"] = [
                [buffer.clone() for buffer in member.network.buffers()] for member in self.members
            ]
        return state

    def load_state_dict(self, state: Plain) -> None:
        """Take over a `state_dict`, of this release or an earlier one."""
        state = self._migrated(state)
        super().load_state_dict(state)
        self._team = replace(self._team.loaded(state["members"]), shares=state["shares"].cpu())
        for member, saved in zip(self.members, state.get("buffers", ())):
            for buffer, value in zip(member.network.buffers(), saved, strict=True):
                buffer.copy_(value)

    def _contents(self) -> Plain:
        return super()._contents() | self._team.in_file

    def _examples(self) -> dict[str, Tensor]:
        return self._team.first._examples()

    def _forget(self) -> None:
        for member in self.members:
            member._forget()

    def _labels_in(self, y: Any) -> Labels | None:
        return self._team.labels_in(y)

    def _change(self, name: str, value: Any) -> None:
        self._team = self._team.changed(name, value)

    @property
    def _settings(self) -> Settings:  # type: ignore[override]
        return self._team.first._settings

    @property
    def _observation_model(self) -> ObservationModel:
        return self._team.first._observation_model

    @property
    def _states(self) -> list[State]:
        return [member._fitted() for member in self.members]

    def _together(self, predictives: Sequence[Predictive], x: Any = None) -> Predictive:
        return self._team.together(predictives, self.shares, x)

    def _left_out_predictive(self, rows: slice | Tensor) -> Predictive:
        return self._team.left_out(rows)

    def _label(self) -> str:
        return f"{len(self.members)} members, {self._team.first._label()}"

    def _fitted(self) -> State:
        return self._team.first._fitted()

    @property
    def _has_started(self) -> bool:
        return self._team.first._has_started

    def _start_cold(self, first: Batch) -> None:
        if not self.members:
            raise TorchemError(
                "A committee without a network builds its members from a table. Call fit() on some "
                "rows first, or give it a network."
            )
        self._team.each(lambda member: member._start_cold(first))

    def _predict(self, x: Tensor, times: Tensor | None) -> Prediction:
        return self._team.predict(x, times)

    @property
    def _reads_batches(self) -> bool:
        return self._team.first._reads_batches

    def _streamed(self, data: Data) -> bool:
        return self._team.streams(data)

    def _update_batches(self, data: Data) -> OnlineFit:
        fits = self._team.each(lambda member: member._update_batches(data))
        self._team, fit = self._team.mixed(fits, range(len(fits[0].learned)))
        return fit

    def _update(self, rows: Rows) -> OnlineFit:
        self._team, fit = self._team.updated(rows)
        return fit

    def _smooth(self, rows: Rows) -> SmoothedFit:
        fits = [member._smooth(rows) for member in self.members]
        shown = fits[self.members.index(self._team.leader)]
        return shown._with(self._together([fit._predictive for fit in fits]))

    def _drift_report(self, rows: Rows) -> DriftReport:
        judges = self.members if self.state is None else [self._team.leader]
        reports = [member._drift_report(rows) for member in judges]
        return sorted(reports, key=lambda report: report.evidence)[len(reports) // 2]

    def _score(self, rows: Rows) -> Record:
        """The members' mean error, which the mixture's does not exceed."""
        return _mean_of([member._score(rows) for member in self._team.comparable])


AnyWeights = StateSpaceModel | Committee


def weight_model(network: nn.Module, members: Any, **settings: Any) -> AnyWeights:
    """A committee, or for one member a single model."""
    if count("members", members) == 1:
        return StateSpaceModel(network, **settings)
    return Committee(network, members, **settings)


def _mean_of(records: Sequence[Record]) -> Record:
    return {key: fmean(record[key] for record in records) for key in records[0]}


def _iterated(data: tuple[Any, Any], tol: float, member: StateSpaceModel) -> Plain:
    member.begin(*data)
    member.iterate(tol)
    return member.state_dict()
