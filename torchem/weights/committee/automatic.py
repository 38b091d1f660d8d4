"""The team of a committee without a network: members of several kinds, built for a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchem.core.arguments import choice
from torchem.core.distributions import Predictive
from torchem.core.plain import Plain
from torchem.core.prediction import OnlineFit, Prediction, placed
from torchem.data.arrays import check_observed, refuse_markers
from torchem.data.batches import DEFAULT_BATCH, Arrays, Data
from torchem.data.labels import Labels, checked_classes
from torchem.data.rows import Rows
from torchem.data.schema import Schema
from torchem.weights import likelihoods
from torchem.weights.committee.deep import DeepMember
from torchem.weights.committee.design import designs
from torchem.weights.committee.features import as_matrix, is_constant
from torchem.weights.committee.gross import with_errors_doubted
from torchem.weights.committee.member import Member
from torchem.weights.committee.stacking import Stacking
from torchem.weights.committee.team import Team, equal, mixture, time_order
from torchem.weights.em.leave_one_out import Distinct
from torchem.weights.linearised import one_array
from torchem.weights.model import StateSpaceModel

SETTINGS = ("likelihood", "classes", "noise", "drift", "adapt", "covariance")
#: Deep members take the rows in this many batches, of no more than this many.
BATCHES, LARGEST_BATCH = 64, 1024
#: The settings that deep members can have.
FOR_DEEP = {"noise": ("constant",), "adapt": ("em", "fixed"), "covariance": ("kronecker",)}


@dataclass(frozen=True)
class Automatic(Team):
    """It has its members and its stacking from its first fit on."""

    takes_gaps = True
    # Its members differ in kind and do best together, and which is best seldom changes.
    switching, pace = 0.005, 0.3
    in_file: ClassVar[Plain] = {"network": None}

    members: Sequence[Member]
    stacking: Stacking
    #: The user's settings, and the most members.
    asked: Plain
    most: int | None
    seed: int

    @classmethod
    def of(cls, most: int | None, settings: Plain) -> Self:
        seed = int(torch.randint(2**31, (), device="cpu"))
        return cls([], equal(0), None, {}, most, seed)._asking(settings)  # type: ignore[arg-type]

    def _asking(self, settings: Plain) -> Self:
        asked = self.asked | {
            choice("A setting without a network", name, SETTINGS): value
            for name, value in settings.items()
        }
        if asked.get("classes") is not None:
            asked["classes"] = checked_classes(asked["classes"])
        team = replace(self, asked=asked)
        team._blank()  # It refuses what no model could have.
        return team

    def _provisional(self) -> Plain:
        """The settings before the data have been seen."""
        likelihood = "categorical" if self.asked.get("classes") else "gaussian"
        given = {name: value for name, value in self.asked.items() if value not in ("auto", None)}
        return {"drift": False, "likelihood": likelihood} | given

    def _blank(self) -> StateSpaceModel:
        return StateSpaceModel(nn.Linear(1, 1, device="meta"), **self._provisional())

    def settings(self) -> Plain:
        return self.asked | {"members": self.most}

    def changed(self, name: str, value: Any) -> Self:
        team = self._asking({name: value})
        # The other settings take effect at the next fit.
        for member in self.members if name == "adapt" else ():
            member.adapt = value
        return team

    @property
    def first(self) -> StateSpaceModel:
        return self.members[0] if self.members else self._blank()

    @property
    def leader(self) -> StateSpaceModel:
        shares = dict(zip(self.members, self.shares.tolist(), strict=True))
        return max(self.comparable, key=shares.__getitem__, default=self.first)

    @property
    def comparable(self) -> list[Member]:
        return [member for member in self.members if not member.design.kind.in_logs]

    def figure(self, name: str) -> Any:
        """Each member has other weights, so their matrices have no mean."""
        is_of_weights = name in ("Q", "A", "mu", "Pi")
        return getattr(self.leader, name) if is_of_weights else super().figure(name)

    def labels_in(self, y: Any) -> Labels | None:
        if self.asked.get("likelihood", "auto") == "auto":
            return Labels.found(y, self.asked.get("classes"))
        return self._blank()._labels_in(y)

    def streams(self, data: Data) -> bool:
        return False

    def to_learn(self, data: Data) -> Data:
        batch = data.joined()
        if isinstance(batch.x, Tensor) and not batch.x.is_floating_point():
            batch = batch._replace(x=batch.x.double())
        if self._blank()._observation_model.is_additive and not self.labels_in(batch.targets):
            rows = batch.checked(gaps=True)
            y, weights = with_errors_doubted(rows) or (batch.y, batch.weights)
            batch = batch._replace(y=y, weights=weights)
        return Arrays(batch, min(max(DEFAULT_BATCH, batch.rows // BATCHES), LARGEST_BATCH))

    def renewed(self, data: Data, device: torch.device | None, schema: Schema | None) -> Self:
        batch = data.joined()
        labels, settings = self.labels_in(batch.targets), self._provisional()
        is_open = self.asked.get("drift") in ("auto", None)
        drift = batch.times is not None if is_open else settings["drift"]
        rows = batch.checked(labels, gaps=True)
        rows = Distinct.of(rows.to(device or rows.y.device), merge=not drift).rows
        check_observed(rows.y)
        refuse_markers(rows.x, "x")
        chosen = settings["likelihood"]
        if labels:
            chosen = "categorical" if labels.exclusive else "bernoulli"
        likelihood = likelihoods.observation_model(chosen)
        likelihood.check(rows.y, None)
        x, y = as_matrix(rows.x), as_matrix(rows.y)
        # In labels and counts, a rare row passes for a sudden change too easily. So would the
        # noise of a constant, which is learned from its first move on.
        follows = is_open and likelihood.is_additive and not is_constant(y)
        is_usual = all(settings.get(name, usual[0]) in usual for name, usual in FOR_DEEP.items())
        may_be_deep = is_usual and (likelihood.is_gaussian or likelihood.has_labels)
        names = schema.features if schema and len(schema.features) == x.shape[1] else []
        dates = [at for at, name in enumerate(names) if schema and name in schema.dated_inputs]
        kept = [*islice(designs(x, y, likelihood, (), may_be_deep, bool(drift), dates), self.most)]
        name = chosen if isinstance(chosen, str) else None
        team = self._built(Stacking(kept, name, labels, drift, follows))
        generator = torch.Generator().manual_seed(self.seed)
        team.each(lambda member: member.draw_weights(x, y, generator))
        return team

    def _built(self, stacking: Stacking) -> Self:
        settings = self._provisional()
        settings |= {
            "likelihood": stacking.likelihood or settings["likelihood"],
            "classes": stacking.labels and stacking.labels.classes,
            "drift": stacking.drift,
        }
        if stacking.is_deep:  # Their fit learns no drift, whatever this says.
            settings["drift"] = stacking.drift or stacking.follows
        members = [
            (DeepMember if stacking.is_deep else Member)(one, **settings)
            for one in stacking.designs
        ]
        return replace(self, members=members, shares=equal(len(members)), stacking=stacking)

    def loaded(self, states: list[Plain]) -> Self:
        team = self._built(self.stacking) if states else self
        for member, state in zip(team.members, states, strict=True):
            member.load_state_dict(state)
        return team

    def ended(self) -> Self:
        rows = self.members[0].training_rows if self.members else None
        super().ended()
        if rows is None or not self.first._has_started:
            return self
        stacking = self.stacking.judged(self.members, rows)
        assert stacking.stacked is not None
        # The first answers for the units and the likelihood, even without a share.
        kept = [at for at, share in enumerate(stacking.stacked) if share or not at]
        shares, designs = stacking.stacked[kept], [stacking.designs[at] for at in kept]
        stacking = replace(stacking, stacked=shares, designs=designs)
        members = [self.members[at] for at in kept]
        return replace(self, members=members, shares=shares, stacking=stacking)

    def together(
        self, predictives: Sequence[Predictive], shares: Tensor, x: Tensor | None = None
    ) -> Predictive:
        """Given the raw rows x, it allows for the inputs that the members replace."""
        x = None if x is None else self.members[0].learned.units.x(x)
        return self._stacked(predictives, shares, x)

    def _stacked(self, each: Sequence[Predictive], shares: Tensor, x: Tensor | None) -> Predictive:
        extra = None if x is None else self.stacking.extra_variance(x)
        return self.stacking.predictive(mixture(each, shares), self.members[0].observations, extra)

    def _each_predictive(self, x: Tensor, times: Tensor | None) -> list[Predictive]:
        first = self.members[0]
        shared, ahead = first.design.inputs.shared(x), first.learned.steps_ahead(x.shape[0], times)
        return [member.predictive(x, shared, ahead) for member in self.members]

    def predict(self, x: Tensor, times: Tensor | None) -> Prediction:
        units = self.first._fitted().units
        x = units.x(one_array(x))
        predictive = self._stacked(self._each_predictive(x, times), self.shares, x)
        return Prediction(predictive, units.layout)

    def updated(self, rows: Rows) -> tuple[Self, OnlineFit]:
        rows = rows._replace(x=self.members[0].learned.units.x(rows.x))
        parts = self.stacking.parts(rows)
        if len(parts) == 1:
            return self._after_part(rows)
        team, fits = self, []
        for part in parts:
            team, fit = team._after_part(rows.take(part))
            fits.append((fit, part))
        return team, placed(fits, len(rows.y))

    def _after_part(self, rows: Rows) -> tuple[Self, OnlineFit]:
        first, stacking = self.members[0], self.stacking.prepared(self.members, rows)
        unknowns, likelihood = stacking.unknowns, first.observations
        if unknowns and (are_unknown := unknowns.marks(rows.x).any(1)).any():
            some = rows.take(are_unknown)
            usual = mixture(self._each_predictive(some.x, some.times), self.shares)
            unknowns = stacking.unknowns_after(usual, likelihood, some)
        extra = replace(stacking, unknowns=unknowns).extra_variance(rows.x)
        fits = self.each(lambda member: member.learn(rows, extra, stacking.follows))
        if stacking.shape:
            stacking = replace(stacking, shape=stacking.shape.after(fits[0]._y[fits[0].learned]))
        # The shares that stacking gave hold for as long as the data stay as they were.
        moving = time_order(rows) if stacking.drift else ()
        team, fit = replace(self, stacking=stacking).mixed(fits, moving, rows.x)
        # These rows were predicted before they raised any variance.
        return replace(team, stacking=replace(stacking, unknowns=unknowns)), fit
