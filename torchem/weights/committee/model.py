"""`Committee`: several networks, each in its own mode, predicting together."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchem import migrations
from torchem.core.arguments import choice, count, suggesting
from torchem.core.contract import Record
from torchem.core.distributions import Mixture, Predictive
from torchem.core.plain import Plain, from_plain, to_plain
from torchem.core.prediction import OnlineFit, Prediction, SmoothedFit, placed
from torchem.core.tasks import is_spread, run_all
from torchem.data.arrays import check_observed, refuse_markers
from torchem.data.batches import Data
from torchem.data.frames import is_frame
from torchem.data.labels import Labels, checked_classes
from torchem.data.rows import Rows, joined
from torchem.data.schema import Schema
from torchem.errors import TorchemError, silenced
from torchem.numerics.devices import free_memory
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.statistics import ranges_of
from torchem.weights import likelihoods
from torchem.weights.base import WeightModel
from torchem.weights.committee.automatic import Stacking
from torchem.weights.committee.base import Copies, Ensemble, equal, fixed_share, mean_of
from torchem.weights.committee.features import Shared
from torchem.weights.committee.gross import with_errors_doubted
from torchem.weights.committee.member import Member
from torchem.weights.diagnostics import DriftReport
from torchem.weights.em.leave_one_out import Distinct
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.linearised import one_array
from torchem.weights.model import StateSpaceModel
from torchem.weights.scaling import constants
from torchem.weights.settings import Settings
from torchem.weights.smoothing import SmootherMethod
from torchem.weights.state import State

MOST_MEMBERS = 100
#: The settings that a committee takes when it builds its own members.
AUTOMATIC = ("likelihood", "classes", "noise", "drift", "adapt", "covariance")


def _mixed(name: str) -> Any:
    def mean(committee: "Committee") -> Any:
        committee._fitted()
        if committee._is_automatic and name in ("Q", "A", "mu", "Pi"):
            return getattr(committee._leader, name)
        pairs = zip(committee.members, committee.shares.tolist(), strict=True)
        values = [getattr(member, name) * share for member, share in pairs]
        return sum(values[1:], values[0])

    return property(mean, doc=f"The members' `{name}`, weighted by their shares.")


@suggesting
class Committee(Ensemble, WeightModel):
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

    state: Stacking | None

    def __init__(
        self, network: nn.Module | None = None, members: int | None = None, **settings: Any
    ) -> None:
        self._is_automatic = self._takes_gaps = network is None
        usual = None if network is None else 5
        self._count = usual if members is None else count("members", members, MOST_MEMBERS)
        #: The models that it consists of. An automatic committee has them from its first fit on.
        self.members: list[StateSpaceModel] = []
        if network is None:
            if settings.get("classes") is not None:
                settings["classes"] = checked_classes(settings["classes"])
            self._asked = {
                choice("A setting without a network", key, AUTOMATIC): value
                for key, value in settings.items()
            }
            self._unfitted = StateSpaceModel(
                nn.Linear(1, 1, device="meta"), **self._provisional()
            )._settings
            self._seed = int(torch.randint(2**31, (), device="cpu"))
        else:
            first = StateSpaceModel(network, **settings)
            another = (
                partial(private_copy, share_frozen=True) if first.pretrained else constants.another
            )
            copies = (another(network) for _ in range((self._count or 1) - 1))
            self.members = [
                first,
                *(StateSpaceModel(other, **copy.deepcopy(first.settings())) for other in copies),
            ]
        super().__init__()
        #: Each member's share of the next prediction.
        self.shares = equal(len(self.members))
        self._data: tuple[Sequence[Any], torch.device | None] = (), None

    R, Q, trace_Q, A, mu, Pi = map(_mixed, ("R", "Q", "trace_Q", "A", "mu", "Pi"))
    input_relevance = _mixed("input_relevance")

    @property
    def network(self) -> Any:  # type: ignore[override]
        """The given network, or else that of the member with the largest share."""
        return self._leader.network if self.members else None

    @property
    def fitted_likelihood(self) -> nn.Module | None:
        """The `Likelihood` of the member whose `network` is shown, if it has one."""
        return self._leader.fitted_likelihood

    @property
    def chosen_covariance(self) -> str:
        """The form of covariance of the member whose `network` is shown."""
        return self._leader.chosen_covariance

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
        own = dict(self._asked) if self._is_automatic else self.members[0].settings()
        return own | {"members": self._count}

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        """Start or resume a run on one epoch's `batches`, each (x, y[, times[, weights]])."""
        is_data = bool(batches) and isinstance(batches[0], Data)
        if is_data and self._is_automatic:
            batches, is_data = [batches[0].joined()], False
        if not is_data and is_frame((whole := joined(batches))[0]):
            found = self._for_training(*whole)
            self.schema, batches = found.schema_after, [found.batch]
        if self._is_automatic:
            batches = [self._with_errors_doubted(*joined(batches))]
        if self._is_automatic and not (self._has_started and self._fitted().run):
            self._build_for(device, *joined(batches))
        elif not (self._has_started and self._fitted().run):
            # A refused fit must not cost the members what they had learned.
            self.members = [copy.copy(member) for member in self.members]
        self._each(lambda member: member.begin(batches, device))
        self._check_memory()
        self._data, self.observed_count = (batches, device), self.members[0].observed_count
        self.schema = self.members[0].schema
        if not self.members[0].history:
            self.history, self.converged, self.shares = [], False, equal(len(self.members))

    def _check_memory(self) -> None:
        """Each member has found room for its own iteration, but all keep their posteriors."""
        runs = (one._running for one in self.members)
        problems = [run.em.problem for run in runs if isinstance(run, SmootherMethod)]
        if not problems:
            return
        kept = sum(16 * one.size.weights**2 for one in problems if one.form.matrix.is_dense)
        needed = kept + max(
            one.form.memory(one.size._replace(stretched=one.most_stretches)) for one in problems
        )
        if needed > (free := free_memory(problems[0].y.device)):
            raise TorchemError(
                f"{len(problems)} members need about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} "
                "GB is free. Use fewer members, or covariance='kronecker'."
            )

    def e_step(self) -> Iterator[tuple[StateSpaceModel, Any]]:
        """Each member with its expectations. Under Ray, a task takes its M-step too."""
        if not is_spread():
            return super().e_step()
        busy = self._unfinished
        states = run_all(partial(_iterated, self._data, self._tol), busy, self._data[1])
        for member, state in zip(busy, states, strict=True):
            member.load_state_dict(state)
            member.begin(*self._data)
        return iter(())

    def end(self) -> None:
        """End each member's run. An automatic committee then stacks and calibrates them."""
        method = self.members[0]._method if self.members else None
        self._each(lambda member: member.end())
        if self.state is not None and isinstance(method, SmootherMethod) and self._has_started:
            self.state = self.state.judged(self.members, method.distinct.rows, self.schema)
            self.shares = self.state.stacked  # type: ignore[assignment]
        self._data = (), None

    def state_dict(self) -> Plain:
        """Everything learned, the members' own states included, as tensors and plain values."""
        found = super().state_dict() | {"shares": self.shares}
        if self._has_started and self._reads_batches:
            # Each member has learned its own BatchNorm statistics.
            each = (member.network.buffers() for member in self.members)
            found["buffers"] = [[buffer.clone() for buffer in own] for own in each]
        return found

    def load_state_dict(self, state: Plain) -> None:
        """Take over a `state_dict`, of this release or an earlier one."""
        if stacking := from_plain(
            Stacking, state.get("state"), migrate=migrations.migration(state)[1]
        ):
            self._build(stacking)
        first = self.members[0] if self.members else self
        for member, own in zip(self.members, state["members"], strict=True):
            if member is not first and not stacking:
                member.network.load_state_dict(first.network.state_dict())
            member.load_state_dict(own)
        for member, saved in zip(self.members, state.get("buffers", ())):
            for buffer, value in zip(member.network.buffers(), saved, strict=True):
                buffer.copy_(value)
        super().load_state_dict({"state": None, "schema": to_plain(first.schema)} | state)
        self.shares = state["shares"].cpu()

    def _contents(self) -> Plain:
        return super()._contents() | ({"network": None} if self._is_automatic else {})

    def _examples(self) -> dict[str, Tensor]:
        return {} if self._is_automatic else super()._examples()

    def _forget(self) -> None:
        for member in self.members:
            member._forget()

    def _provisional(self) -> Plain:
        """An automatic committee's settings before the data have been seen."""
        usual = {
            "drift": False,
            "likelihood": "categorical" if self._asked.get("classes") else "gaussian",
        }
        return usual | {
            key: value for key, value in self._asked.items() if value not in ("auto", None)
        }

    def _labels_in(self, y: Any) -> Labels | None:
        if not self._is_automatic:
            return super()._labels_in(y)
        likelihood, classes = self._asked.get("likelihood", "auto"), self._unfitted.classes
        if likelihood == "auto":
            return Labels.found(y, classes)
        traits = likelihoods.observation_model(self._unfitted.likelihood)
        return Labels.seen(y, traits.is_exclusive, classes) if traits.has_labels else None

    def _with_errors_doubted(self, x: Any, y: Any, times: Any, weights: Any) -> tuple[Any, ...]:
        traits = likelihoods.observation_model(self._unfitted.likelihood)
        if traits.is_additive and not self._labels_in(y):
            rows = Rows.checked(x, y, times, weights, gaps=True)
            y, weights = with_errors_doubted(rows) or (y, weights)
        return x, y, times, weights

    def _build_for(
        self, device: torch.device | None, x: Any, y: Any, times: Any, weights: Any
    ) -> None:
        labels, asked = self._labels_in(y), self._provisional()
        is_open = self._asked.get("drift") in ("auto", None)
        drift = times is not None if is_open else asked["drift"]
        rows = Rows.checked(x, labels.encode(y) if labels else y, times, weights, gaps=True)
        rows = Distinct.of(rows.to(device or rows.y.device), merge=not drift).rows
        check_observed(rows.y)
        refuse_markers(rows.x, "x")
        likelihood = self._unfitted.likelihood
        likelihoods.observation_model(likelihood).check(rows.y, None)
        if labels:
            likelihood = "categorical" if labels.exclusive else "bernoulli"
        # In labels and counts, a rare row passes for a sudden change too easily.
        follows = is_open and likelihoods.observation_model(likelihood).is_additive
        # A constant's noise is learned from its first move on, and would pass for a drift.
        follows = follows and bool(ranges_of(rows.y).diff(dim=0).any())
        self._build(
            replace(Stacking.of(rows, likelihood, labels, drift, self._count), follows=follows)
        )
        generator = torch.Generator().manual_seed(self._seed)
        for member in self.members:
            cast(Member, member)._draw_weights(rows, generator)

    def _build(self, stacking: Stacking) -> None:
        self.state, self.members = stacking, [*stacking.members(**self._provisional())]
        self.schema, self.shares = self.schema, equal(len(self.members))

    def _change(self, name: str, value: Any) -> None:
        if self._is_automatic:
            self._unfitted = Settings.checked(**self._unfitted.arguments() | {name: value})
            self._asked = self._asked | {
                choice("A setting without a network", name, AUTOMATIC): value
            }
        for member in self.members if name == "adapt" or not self._is_automatic else ():
            member._change(name, value)

    @property
    def _settings(self) -> Settings:  # type: ignore[override]
        return self.members[0]._settings if self.members else self._unfitted

    @property
    def _observation_model(self) -> ObservationModel:
        return self.members[0]._observation_model

    @property
    def _members(self) -> list[StateSpaceModel]:
        return self.members

    @property
    def _comparable(self) -> list[StateSpaceModel]:
        """The members whose figures are in the targets' own units."""
        if self.state is None:
            return self.members
        pairs = zip(self.members, self.state.designs, strict=True)
        return [member for member, one in pairs if not one.kind.in_logs]

    @property
    def _leader(self) -> StateSpaceModel:
        if not self._is_automatic:
            return self.members[0]
        shares = dict(zip(self.members, self.shares.tolist(), strict=True))
        return (
            max(self._comparable, key=lambda member: shares[member], default=None)
            or self._untrained()
        )

    @property
    def _states(self) -> list[State]:
        return [member._fitted() for member in self.members]

    def _together(
        self, predictives: Sequence[Predictive], shares: Tensor, x: Tensor | None = None
    ) -> Predictive:
        """Given the raw rows x, an automatic committee allows for the inputs that it replaces."""
        mixture = _mixture(predictives, shares)
        if self.state is None:
            return mixture
        x = None if x is None else self._fitted().units.x(x)
        return self.state.predictive(mixture, self.members[0]._spec.likelihood, x)

    def _left_out_predictive(self, rows: slice | Tensor) -> Predictive:
        shares = self.state.stacked if self.state else None
        predictives = [member._left_out_predictive(rows) for member in self.members]
        return self._together(predictives, equal(len(predictives)) if shares is None else shares)

    def _label(self) -> str:
        return f"{len(self.members)} members, {self.members[0]._label()}"

    def _fitted(self) -> State:
        return self.members[0]._fitted() if self.members else self._untrained()

    @property
    def _has_started(self) -> bool:
        return bool(self.members) and self.members[0]._has_started

    def _start_cold(self, *batch: Any) -> None:
        if self._is_automatic:
            raise TorchemError(
                "A committee without a network builds its members from a table. Call fit() on some "
                "rows first, or give it a network."
            )
        self._each(lambda member: member._start_cold(*batch))

    def _shared(self, x: Tensor) -> Shared:
        assert self.state is not None
        return self.state.designs[0].inputs.shared(x)

    def _each_predictive(self, x: Tensor, times: Tensor | None) -> list[Predictive]:
        """Of the automatic members, for raw rows."""
        state, shared = self._fitted(), self._shared(x)
        ahead = state.steps_ahead(len(x), times)
        return [member._predictive(shared, ahead) for member in cast(list[Member], self.members)]

    def _predict(self, x: Tensor, times: Tensor | None) -> Prediction:
        if self._is_automatic:
            units = self._fitted().units
            x = units.x(one_array(x))
            return Prediction(
                self._together(self._each_predictive(x, times), self.shares, x), units.layout
            )
        each = [member._predict(x, times) for member in self.members]
        return Prediction(
            self._together([one._predictive for one in each], self.shares), each[0]._layout
        )

    @property
    def _reads_batches(self) -> bool:
        return self.members[0]._reads_batches

    def _streamed(self, data: Data) -> bool:
        return not self._is_automatic and self.members[0]._streamed(data)

    def _update_batches(self, data: Data) -> OnlineFit:
        each = self._each(lambda member: member._update_batches(data))
        return self._mixed_fits(each, range(len(each[0].learned)))

    def _update(self, rows: Rows) -> OnlineFit:
        if self.state is None:
            each = self._each(lambda member: member._update(rows))
            return self._mixed_fits(each, rows.in_time_order()[1].argsort().tolist())
        rows = rows._replace(x=self._fitted().units.x(rows.x))
        if len(parts := self.state.parts(rows)) == 1:
            return self._update_part(rows)
        return placed([(self._update_part(rows.take(part)), part) for part in parts], len(rows.y))

    def _update_part(self, rows: Rows) -> OnlineFit:
        """Of an automatic committee."""
        assert self.state is not None
        members = cast(list[Member], self.members)
        self.state = stacking = self.state.prepared(members, rows)
        if stacking.unknowns and (are_unknown := stacking.unknowns.marks(rows.x).any(1)).any():
            some = rows.take(are_unknown)
            mixture = _mixture(self._each_predictive(some.x, some.times), self.shares)
            stacking = stacking.after_unknowns(mixture, members[0]._spec.likelihood, some)
        extra, offsets = stacking.imputation_variance(rows.x), None
        if stacking.mix and stacking.labels:
            before, exclusive = self._each_predictive(rows.x, rows.times), stacking.labels.exclusive
            weights = None if rows.weights is None else rows.weights / self._fitted().units.weight
            mix = stacking.mix.after(
                rows.y, self._together(before, self.shares, rows.x).mean, weights, exclusive
            )
            self.state, offsets = replace(self.state, mix=mix), mix.offsets(exclusive)
        each = self._each(lambda one: cast(Member, one)._learn(rows, extra, offsets))
        order = rows.in_time_order()[1].argsort().tolist()
        is_shifted = offsets is not None and bool(offsets.any())
        if is_shifted:
            # The offsets know these rows' labels, which a prediction must not.
            each = [
                OnlineFit(one, fit._layout, fit._y, fit.learned)
                for one, fit in zip(before, each, strict=True)
            ]
        if stacking.shape:
            self.state = replace(
                self.state, shape=stacking.shape.after(each[0]._y[each[0].learned])
            )
        # These rows were predicted before they raised any variance.
        found = self._mixed_fits(each, order, rows.x, holds_shares=is_shifted)
        self.state = replace(self.state, unknowns=stacking.unknowns)
        return found

    def _mixed_fits(
        self,
        each: list[OnlineFit],
        in_time_order: Sequence[int],
        x: Tensor | None = None,
        holds_shares: bool = False,
    ) -> OnlineFit:
        first, outliers = each[0], 2 * torch.stack([fit.doubted for fit in each]).sum(0) > len(each)
        learned = (first.learned & ~outliers).tolist()
        scores = torch.stack([fit._predictive.log_prob(first._y.double()) for fit in each], 1)
        if (labels := first._layout.labels) and labels.exclusive:
            scores = scores * first._y[:, None]
        scores = scores.nansum(2).clamp(min=-1e30).cpu()
        shares = torch.empty_like(scores)
        for row in in_time_order:
            shares[row] = self.shares
            # The shares that stacking gave hold for as long as the data stay as they were.
            if learned[row] and not holds_shares and (self.drift or not self._is_automatic):
                # A member that stacking shut out stays out.
                kept, moved = self.shares > 0, self.shares.clone()
                moved[kept] = fixed_share(self.shares[kept], scores[row, kept])
                self.shares = moved
        predictive = self._together([fit._predictive for fit in each], shares, x)
        return OnlineFit(predictive, first._layout, first._y, first.learned, outliers)

    def _smooth(self, rows: Rows) -> SmoothedFit:
        each = [member._smooth(rows) for member in self.members]
        first = each[self.members.index(self._leader)]
        own = first.weights, first.innovations, first.innovation_variance
        return SmoothedFit(
            self._together([fit._predictive for fit in each], self.shares), first._layout, *own
        )

    def _drift_report(self, rows: Rows) -> DriftReport:
        reports = [member._drift_report(rows) for member in self.members]
        return sorted(reports, key=lambda report: report.evidence)[len(reports) // 2]

    def _score(self, rows: Rows) -> Record:
        """The members' mean error, which the mixture's does not exceed."""
        return mean_of([member._score(rows) for member in self._comparable])

    def _each(self, call: Callable[[StateSpaceModel], Any]) -> list[Any]:
        """Call every member. What they say of the data is the same, so only the first says it."""
        first = call(self.members[0])
        with silenced():
            return [first, *map(call, self.members[1:])]


AnyWeights = StateSpaceModel | Committee


def weight_model(network: nn.Module, members: Any, **settings: Any) -> AnyWeights:
    """A committee, or for one member a single model."""
    if count("members", members) == 1:
        return StateSpaceModel(network, **settings)
    return Committee(network, members, **settings)


def _mixture(predictives: Sequence[Predictive], shares: Tensor) -> Mixture:
    mean = predictives[0].mean
    return Copies(predictives, shares.to(mean).expand(mean.shape[0], -1).T)


def _iterated(data: tuple[Any, Any], tol: float, member: StateSpaceModel) -> Plain:
    member.begin(*data)
    member.iterate(tol)
    return member.state_dict()
