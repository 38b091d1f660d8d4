"""The automatic committee: its members for a table, their stacking, and the final distribution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchem.core.distributions import Mixture, Normal, Predictive, Tempered
from torchem.core.skewed import Hurdle, Overdispersed
from torchem.data.labels import Labels
from torchem.data.rows import Rows
from torchem.data.schema import Schema
from torchem.numerics.statistics import Scaling
from torchem.weights import likelihoods
from torchem.weights.calibration import Calibration, HeldOut
from torchem.weights.committee.base import PSEUDO_ROWS, stacked
from torchem.weights.committee.design import Design, designs
from torchem.weights.committee.features import reach_of
from torchem.weights.committee.imputation import Imputation
from torchem.weights.committee.member import LOGIT_VARIANCE, Member
from torchem.weights.committee.shape import Shape
from torchem.weights.committee.unknowns import Unknowns
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.mix import Mix

#: A heavy-tailed member gets no share if its errors' mean is this many standard errors from zero.
BIASED = 2.0
#: Nor does a member that misses far targets by twice the best, and this share of their distance.
MISSED = 0.01
#: The nats that the members in logs must add.
EARNED = 1.0
#: Leave-one-out errors flatter what was chosen on the same rows. So the variance is multiplied by
#: exp(OPTIMISM · the members' flexibility) · (1 + CHOICES / rows).
OPTIMISM, CHOICES = 1.5, 18.0
#: Stacking for classes leans on equal shares by this many rows, since a label says little.
LABEL_PSEUDO_ROWS = 8.0
#: `update` revises the variance of unknown values after this many rows that have one, and the
#: mix of classes after this many rows.
UNKNOWN_ROWS, MIX_ROWS = 8, 32


@dataclass(frozen=True)
class Stacking:
    """What an automatic committee has learned, beside its members."""

    designs: list[Design]
    #: The settings that were left to the data. No likelihood stands for the user's own.
    likelihood: str | None
    labels: Labels | None
    drift: bool
    #: Whether `update` may learn a drift, even if the fit's rows were independent.
    follows: bool = False
    #: The rest are made at the end of a fit. For numbers, a shape takes the calibration's place.
    stacked: Tensor | None = None
    calibration: Calibration = field(default_factory=Calibration)
    shape: Shape | None = None
    imputation: Imputation | None = None
    unknowns: Unknowns | None = None
    mix: Mix | None = None

    @classmethod
    def of(
        cls, rows: Rows, likelihood: Any, labels: Labels | None, drift: bool, most: int | None
    ) -> "Stacking":
        x, y = (part.reshape(len(part), -1).double() for part in (rows.x, rows.y))
        found = [*islice(designs(x, y, likelihoods.observation_model(likelihood)), most)]
        return cls(found, likelihood if isinstance(likelihood, str) else None, labels, drift)

    def members(self, likelihood: Any, **settings: Any) -> list[Member]:
        settings |= {
            "drift": self.drift,
            "follows": self.follows,
            "classes": self.labels and self.labels.classes,
        }
        return [
            Member(design, self.likelihood or likelihood, **settings) for design in self.designs
        ]

    def judged(self, members: Sequence[Any], rows: Rows, schema: Schema | None) -> "Stacking":
        """With the shares and the distribution that these rows' leave-one-out errors call for."""
        y, likelihood = rows.y.reshape(len(rows.y), -1).double(), members[0]._spec.likelihood
        entry_counts = ~y.isnan() * (1.0 if rows.weights is None else rows.weights[:, None])
        each = [member._left_out_predictive(slice(len(y))) for member in members]
        held_out = HeldOut(each[0], y, entry_counts.double(), likelihood.is_exclusive)
        found = replace(self, designs=[member.network.design for member in members])
        shares = found._shares(held_out, each, found._follow_far_targets(members, rows.x, y))
        held_out = held_out._replace(predictive=Mixture(each, shares[:, None].expand(-1, len(y))))
        found = replace(found, stacked=shares.cpu())
        if likelihood.is_additive:
            flexibility = shares @ shares.new_tensor([member.flexibility for member in members])
            factor = math.exp(OPTIMISM * flexibility) * (1 + CHOICES / entry_counts.sum(0).max())
            in_logs = any(
                one.kind.in_logs and share > 0 for one, share in zip(self.designs, shares)
            )
            found = replace(found, shape=Shape.of(held_out, in_logs).widened(float(factor)))
        else:
            found = replace(found, calibration=likelihood.calibration(held_out))
        if self.labels:
            found = replace(found, mix=Mix.of(y, rows.weights, self.labels.exclusive))
        x, variances = rows.x.reshape(len(y), -1).double(), Scaling.of(y).scale.square()
        schema = schema if schema and len(schema.features) == x.shape[1] else None
        variances = torch.full_like(variances, LOGIT_VARIANCE) if self.labels else variances
        found = replace(found, unknowns=Unknowns.of(x, self.designs[0].inputs, schema, variances))
        return found._with_imputation(members, rows.x, shares, bool(schema and schema.categories))

    def _follow_far_targets(self, members: Sequence[Member], x: Tensor, y: Tensor) -> list[bool]:
        """A member that misses a few far targets loses little likelihood, but spoils their mean."""
        middle, reach = reach_of(y)
        is_far, follows = (y - middle).abs() > reach, y.new_ones(len(members), dtype=torch.bool)
        rows = is_far.any(1).nonzero()[:, 0]
        if members[0]._spec.likelihood.is_additive and len(rows):
            shared = self.designs[0].inputs.shared(x[rows])
            left_out = [member._left_out_predictive(rows).mean for member in members]
            # Only the fit itself can reach a target that has no like among the other rows.
            for means in (left_out, [member._noise(shared).mean for member in members]):
                errors = (torch.stack(means) - y[rows]) / (y[rows] - middle)
                misses = errors[:, is_far[rows]].abs().mean(1)
                follows &= misses <= 2 * misses[follows].min() + MISSED
        return follows.tolist()

    def _shares(self, held_out: HeldOut, each: Sequence[Predictive], follows: list[bool]) -> Tensor:
        kinds, counts = [design.kind for design in self.designs], held_out.entry_counts.amax(1)
        densities = torch.stack([*map(held_out.log_probs, each)])

        def among(kept: list[bool]) -> tuple[float, Tensor]:
            shares = torch.zeros_like(densities[:, 0])
            pseudo_rows = LABEL_PSEUDO_ROWS if self.labels else PSEUDO_ROWS
            if any(kept):
                shares[kept] = stacked(densities[kept], counts, pseudo_rows)
            return float((densities + shares.log()[:, None]).logsumexp(0) @ counts), shares

        # Heavy tails follow the mode, which may stand for the mean only where the two agree.
        unbiased = [
            not kind.heavy_tails or bool((held_out.bias(one)[1].abs() < BIASED).all())
            for kind, one in zip(kinds, each, strict=True)
        ]
        sound = [all(pair) for pair in zip(unbiased, follows, strict=True)]
        sound = sound if any(sound) else follows
        # A member in logs bends a straight line beyond the data, so it must earn its place.
        score, shares = among(sound)
        without = among([is_sound and not kind.in_logs for is_sound, kind in zip(sound, kinds)])
        return shares if score > without[0] + EARNED else without[1]

    def _with_imputation(
        self, members: Sequence[Member], x: Tensor, shares: Tensor, has_words: bool
    ) -> "Stacking":
        inputs = self.designs[0].inputs

        def effect(rows: Tensor) -> Tensor:
            """The mean, or for classes the logits."""
            shared = inputs.of_rotated(rows)
            means = torch.stack([member._noise(shared).mean for member in members])
            mean = torch.tensordot(shares, means, 1)
            return mean.logit(1e-4) if self.labels else mean

        relevance = shares @ torch.stack([member._posterior.relevance for member in members])  # type: ignore[misc]
        if inputs.components is not None:
            relevance = inputs.components.by_component(relevance)
        return replace(
            self, imputation=Imputation.of(inputs.rotated(x), inputs, relevance, effect, has_words)
        )

    def parts(self, rows: Rows) -> list[Tensor]:
        """The places of the rows that `update` can learn together, in time order."""
        ordered, restore = rows.in_time_order()
        starts = torch.zeros_like(restore)
        if self.unknowns is not None:
            counts = self.unknowns.marks(ordered.x).any(1).cumsum(0)
            starts += (counts - 1).clamp(min=0) // UNKNOWN_ROWS
        if self.mix is not None:
            starts += torch.arange(len(starts), device=starts.device) // MIX_ROWS
        if self.shape is not None and self.shape.is_constant:
            starts += self.shape.moves(ordered.y).sum(1).cumsum(0) > 0
        sizes = starts.unique_consecutive(return_counts=True)[1]
        return [*restore.argsort().cpu().split(sizes.tolist())]

    def after_unknowns(
        self, mixture: Predictive, likelihood: ObservationModel, rows: Rows
    ) -> "Stacking":
        """From the members' mixture for rows with an unknown value, before they are learned."""
        assert self.unknowns is not None
        y, replaced = rows.y.reshape(len(rows.y), -1).double(), self._replaced_variance(rows.x)
        counts = ~y.isnan() * (True if rows.weights is None else rows.weights[:, None] > 0)
        held_out = HeldOut(mixture, y, counts, likelihood.is_exclusive)

        def log_probs(extra: Tensor) -> Tensor:
            return held_out.log_probs(self._with_extra(mixture, likelihood, replaced + extra))

        return replace(self, unknowns=self.unknowns.after(rows.x, log_probs))

    def prepared(self, members: Sequence[Member], rows: Rows) -> "Stacking":
        """Before `update`: what was constant in the fit takes its unit from its first move."""
        found, inputs = self, self.designs[0].inputs
        if self.unknowns is not None and (bounds := members[0]._fitted().bounds) is not None:
            unknowns, inputs = self.unknowns.handed_over(inputs, rows.x, bounds.to(rows.x.device))
            if unknowns is not self.unknowns:
                handed = [design._replace(inputs=inputs) for design in self.designs]
                found = replace(self, designs=handed, unknowns=unknowns)
                for member, design in zip(members, handed, strict=True):
                    member._redesign(design)
        if (edges := inputs.edges) and edges.is_constant.any():
            excess = edges.excess(inputs.rotated(rows.in_time_order()[0].x))
            moves = _first(excess.abs()) * edges.is_constant.repeat(2)
            for member in members if moves.any() else ():
                member._widen_for(moves)
        if self.shape and self.shape.is_constant:
            moves = _first(self.shape.moves(rows.in_time_order()[0].y))
            for member in members if moves.any() else ():
                member._rescale_targets(moves)
        return found

    def imputation_variance(self, x: Tensor) -> Tensor | None:
        """What replaced and unknown inputs add, for each of the raw rows x and each output."""
        if self.imputation is None:
            return None
        replaced = self._replaced_variance(x)
        return replaced if self.unknowns is None else replaced + self.unknowns.variance(x)

    def _replaced_variance(self, x: Tensor) -> Tensor:
        assert self.imputation is not None
        return self.imputation.variance(self.designs[0].inputs.rotated(x))

    def predictive(
        self, mixture: Predictive, likelihood: ObservationModel, x: Tensor | None
    ) -> Predictive:
        """From the members' mixture. Given the raw rows, it allows for replaced inputs."""
        return self._with_extra(
            mixture, likelihood, None if x is None else self.imputation_variance(x)
        )

    def _with_extra(
        self, mixture: Predictive, likelihood: ObservationModel, extra: Tensor | None
    ) -> Predictive:
        if self.shape is not None:
            return self.shape.predictive(mixture.mean, mixture.variance, extra)
        if extra is None or likelihood.is_additive:
            return self.calibration.apply(mixture, likelihood.is_exclusive)
        if likelihood.has_labels:
            # MacKay's (1992) moderation, for logits with that much more variance.
            extra = extra.mean(1, keepdim=True) if likelihood.is_exclusive else extra
            temperature = self.calibration.temperature * (1 + math.pi / 8 * extra).sqrt()
            return Tempered(mixture, temperature, likelihood.is_exclusive)
        return self._widened(mixture, extra)

    def _widened(self, own: Predictive, extra: Tensor) -> Predictive:
        """A likelihood of its own shape is mixed with a wider distribution of the same mean."""
        share = (extra / (extra + own.variance)).amax(1)
        mean, variance = own.mean, own.variance + extra / share[:, None].clamp(min=1e-30)
        wider: Predictive = Normal(mean, variance)
        if self.likelihood is not None:
            wider = Overdispersed(mean, variance) if own.is_discrete else Hurdle(mean, variance)
        return Mixture([own, wider], torch.stack([1 - share, share]))


def _first(moves: Tensor) -> Tensor:
    """Each column's first entry above zero, if it has one."""
    return moves.gather(0, (moves > 0).byte().argmax(0, keepdim=True))[0]
