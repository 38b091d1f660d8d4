"""What an automatic committee learns from its members' errors: their shares, and a distribution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchem.core.distributions import Mixture, Predictive
from torchem.data.labels import Labels
from torchem.data.rows import Rows
from torchem.numerics.stacking import stacked
from torchem.numerics.statistics import Scaling
from torchem.weights.calibration import Calibration, HeldOut
from torchem.weights.committee.design import Design
from torchem.weights.committee.features import Matrix, as_matrix, reach_of
from torchem.weights.committee.imputation import Imputation
from torchem.weights.committee.member import DEGREES, Member
from torchem.weights.committee.shape import Shape
from torchem.weights.committee.unknowns import Unknowns
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.mix import Mix
from torchem.weights.online.outliers import THRESHOLD
from torchem.weights.replay import Replayed

#: A heavy-tailed member gets no share if its errors' mean is this many standard errors from zero.
BIASED = 2.0
#: Nor does a member that misses far targets by twice the best, and this share of their distance.
MISSED = 0.01
#: Nor one that is this many nats a row behind the best, beyond as much for this many rows. It
#: would take its misfit for a fast drift, and widen the intervals for later times.
HOPELESS, BENEFIT, FAR = 0.5, 40, 4.0
#: A member with a smaller share keeps its random walk alone, and stands by for a lasting change.
STANDBY = 0.1
#: The nats that the members in logs must add.
EARNED = 1.0
#: Leave-one-out errors flatter what was chosen on the same rows. So the variance is multiplied by
#: exp(OPTIMISM · the members' flexibility) · (1 + CHOICES / rows).
OPTIMISM, CHOICES = 1.5, 18.0
#: The shares are shrunk to equal ones, as if this many rows had been shared out evenly. A label
#: says less than a number.
PSEUDO_ROWS, LABEL_PSEUDO_ROWS = 2.0, 8.0
STEPS = 100
#: A tail is long if it has more outliers than this many rows and this share of all.
TAIL_ROWS, TAIL_SHARE = 2, 0.01
#: `update` revises the variance of unknown values after this many rows that have one.
UNKNOWN_ROWS = 8
#: The mix of classes moves if it varies between runs of this many rows, by this many errors.
MIX_ROWS, MOVING = 32, 4.0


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

    @property
    def is_deep(self) -> bool:
        """Such members are alike, calibrate their own classes, and learn a call's rows together."""
        return self.designs[0].kind.is_deep

    def judged(self, members: Sequence[Member], rows: Rows) -> "Stacking":
        """With the shares and the distribution that these rows' leave-one-out errors call for."""
        x, y = as_matrix(rows.x), as_matrix(rows.y)
        likelihood, schema = members[0].observations, members[0].schema
        counts = likelihood.scored(y) * (1.0 if rows.weights is None else rows.weights[:, None])
        left_out = (member._left_out_predictive(slice(len(y))) for member in members)
        each = [HeldOut(predictive, y, counts.double()) for predictive in left_out]
        shares, follows = y.new_ones(len(members)) / len(members), [True] * len(members)
        if not self.is_deep:
            if likelihood.is_additive:
                follows = self._follow_far_targets(members, x, y)
            shares = self._shares(each, follows)
        if replayed := _replayed(members, shares):
            each = [one.at_once for one in replayed]
            shares = self._shares(each, follows)
            for member, one, share in zip(members, replayed, shares, strict=True):
                if share > STANDBY:
                    member._spec.adopt(member.learned, one.posterior)
        held_out = _mixed(each, shares)
        calibration = Calibration()
        if not (likelihood.is_additive or self.is_deep):
            calibration = likelihood.calibrate(held_out)
        if replayed and self.labels:
            # Half-way between the temperatures for targets that come at once and that come late.
            other = likelihood.calibrate(_mixed([one.late for one in replayed], shares)).temperature
            calibration = Calibration(temperature=(calibration.temperature * other) ** 0.5)
        shape = self._shape(members, shares, held_out) if likelihood.is_additive else None
        schema = schema if schema and len(schema.features) == x.shape[1] else None
        variances = Scaling.of(y).scale.square()
        if self.labels:
            variances = torch.full_like(variances, likelihood.output_variance)
        if self.labels and not (self.is_deep or (self.drift and _has_moving_mix(rows))):
            mix = Mix.of(y, rows.weights, self.labels.exclusive)
            for member in members:
                member.learned.mix = mix
        has_long_tail = shape is not None and _has_long_tail(held_out)
        for member in members if has_long_tail else ():
            member.hold_noise()
        return replace(
            self,
            designs=[member.design for member in members],
            follows=self.follows and not has_long_tail,
            stacked=shares.cpu(),
            calibration=calibration,
            shape=shape,
            imputation=self._imputation(members, x, shares, bool(schema and schema.categories)),
            unknowns=Unknowns.of(x, self.designs[0].inputs, schema, variances),
        )

    def _shape(self, members: Sequence[Member], shares: Tensor, held_out: HeldOut) -> Shape:
        flexibility = shares @ shares.new_tensor([member.flexibility for member in members])
        count = held_out.entry_counts.sum(0).max()
        widening = math.exp(OPTIMISM * flexibility) * (1 + CHOICES / count)
        pairs = zip(self.designs, shares, strict=True)
        in_logs = any(design.kind.in_logs and share > 0 for design, share in pairs)
        return Shape.of(held_out, in_logs)._replace(widening=float(widening))

    def _follow_far_targets(self, members: Sequence[Member], x: Matrix, y: Matrix) -> list[bool]:
        """A member that misses a few far targets loses little likelihood, but spoils their mean."""
        middle, reach = reach_of(y)
        is_far, follows = (y - middle).abs() > reach, y.new_ones(len(members), dtype=torch.bool)
        rows = is_far.any(1).nonzero()[:, 0]
        if len(rows):
            shared = self.designs[0].inputs.shared(x[rows])
            left_out = [member._left_out_predictive(rows).mean for member in members]
            # Only the fit itself can reach a target that has no like among the other rows.
            for means in (left_out, [member.noise_alone(shared).mean for member in members]):
                errors = (torch.stack(means) - y[rows]) / (y[rows] - middle)
                misses = errors[:, is_far[rows]].abs().mean(1)
                follows &= misses <= 2 * misses[follows].min() + MISSED
        return follows.tolist()

    def _shares(self, each: Sequence[HeldOut], follows: list[bool]) -> Tensor:
        kinds, counts = [design.kind for design in self.designs], each[0].entry_counts.amax(1)
        densities = torch.stack([held_out.log_probs() for held_out in each])

        def among(kept: list[bool]) -> tuple[float, Tensor]:
            shares = torch.zeros_like(densities[:, 0])
            pseudo_rows = LABEL_PSEUDO_ROWS if self.labels else PSEUDO_ROWS
            if any(kept):
                shares[kept] = stacked(densities[kept], counts, pseudo_rows, STEPS)
            return float((densities + shares.log()[:, None]).logsumexp(0) @ counts), shares

        # Heavy tails follow the mode, which may stand for the mean only where the two agree.
        unbiased = [
            not kind.heavy_tails or bool((held_out.bias()[1].abs() < BIASED).all())
            for kind, held_out in zip(kinds, each, strict=True)
        ]
        sound = [all(pair) for pair in zip(unbiased, follows, strict=True)]
        sound = sound if any(sound) else follows
        # Each row counts within bounds, so that a few wild ones rule out no member.
        totals = (densities - densities[sound].amax(0)).clamp(min=-FAR) @ counts
        near = totals >= totals[sound].max() - HOPELESS * (counts.sum() + BENEFIT)
        sound = [all(pair) for pair in zip(sound, near.tolist(), strict=True)]
        # A member in logs bends a straight line beyond the data, so it must earn its place.
        score, shares = among(sound)
        without = among([is_sound and not kind.in_logs for is_sound, kind in zip(sound, kinds)])
        return shares if score > without[0] + EARNED else without[1]

    def _imputation(
        self, members: Sequence[Member], x: Matrix, shares: Tensor, has_words: bool
    ) -> Imputation:
        inputs = self.designs[0].inputs

        def effect(rows: Tensor) -> Tensor:
            """The mean, or for classes the logits."""
            shared = inputs.of_rotated(rows)
            means = torch.stack([member.noise_alone(shared).mean for member in members])
            mean = torch.tensordot(shares, means, 1)
            return mean.logit(1e-4) if self.labels else mean

        relevance = shares @ torch.stack([member.learned.fitted.relevance for member in members])  # type: ignore[misc]
        if inputs.components is not None:
            relevance = inputs.components.by_component(relevance)
        return Imputation.of(inputs.rotated(x), inputs.edges, relevance, effect, has_words)

    def parts(self, rows: Rows) -> list[Tensor]:
        """The places of the rows that `update` can learn together, in time order."""
        ordered, restore = rows.in_time_order()
        if self.is_deep:
            return [restore.argsort().cpu()]
        starts = torch.zeros_like(restore)
        if self.unknowns is not None:
            counts = self.unknowns.marks(ordered.x).any(1).cumsum(0)
            starts += (counts - 1).clamp(min=0) // UNKNOWN_ROWS
        if self.shape is not None and self.shape.is_constant:
            starts += self.shape.moves(ordered.y).sum(1).cumsum(0) > 0
        sizes = starts.unique_consecutive(return_counts=True)[1]
        return [*restore.argsort().cpu().split(sizes.tolist())]

    def unknowns_after(
        self, mixture: Predictive, likelihood: ObservationModel, rows: Rows
    ) -> Unknowns:
        """From the members' mixture for rows with an unknown value, before they are learned."""
        assert self.unknowns and self.imputation
        y = as_matrix(rows.y)
        counts = likelihood.scored(y) * (rows.weights is None or rows.weights[:, None] > 0)
        replaced = self.imputation.variance(self.designs[0].inputs.rotated(rows.x))

        def log_probs(extra: Tensor) -> Tensor:
            wider = self.predictive(mixture, likelihood, replaced + extra)
            return HeldOut(wider, y, counts).log_probs()

        return self.unknowns.after(rows.x, log_probs)

    def prepared(self, members: Sequence[Member], rows: Rows) -> "Stacking":
        """Before `update`: what was constant in the fit takes its unit from its first move."""
        stacking, inputs = self, self.designs[0].inputs
        bounds = members[0].learned.bounds
        if self.unknowns and bounds is not None:
            unknowns, inputs = self.unknowns.handed_over(inputs, rows.x, bounds.to(rows.x.device))
            if unknowns is not self.unknowns:
                handed = [design._replace(inputs=inputs) for design in self.designs]
                stacking = replace(self, designs=handed, unknowns=unknowns)
                for member, design in zip(members, handed, strict=True):
                    member.redesign(design)
        if inputs.edges.is_constant.any():
            excess = inputs.edges.excess(inputs.rotated(rows.in_time_order()[0].x))
            moves = _first(excess.abs()) * inputs.edges.is_constant.repeat(2)
            for member in members if moves.any() else ():
                member.widen_for(moves)
        if self.shape and self.shape.is_constant:
            moves = _first(self.shape.moves(rows.in_time_order()[0].y))
            for member in members if moves.any() else ():
                member.rescale_targets(moves)
        return stacking

    def extra_variance(self, x: Tensor) -> Tensor | None:
        """What replaced and unknown inputs add, for each of the raw rows x and each output."""
        if self.imputation is None:
            return None
        replaced = self.imputation.variance(self.designs[0].inputs.rotated(x))
        return replaced if self.unknowns is None else replaced + self.unknowns.variance(x)

    def predictive(
        self, mixture: Predictive, likelihood: ObservationModel, extra: Tensor | None
    ) -> Predictive:
        """From the members' mixture, and any `extra` variance that they know nothing of."""
        if self.shape is not None:
            return self.shape.predictive(mixture.mean, mixture.variance, extra)
        if extra is None:
            return self.calibration.apply(mixture, likelihood.is_exclusive)
        return likelihood.widened(mixture, self.calibration, extra)


def _mixed(each: Sequence[HeldOut], shares: Tensor) -> HeldOut:
    """The members' predictions of the same rows, as one."""
    by_row = shares[:, None].expand(-1, len(each[0].y))
    return each[0].under(Mixture([one.predictive for one in each], by_row))


def _replayed(members: Sequence[Member], shares: Tensor) -> list[Replayed] | None:
    """Under the scales of the leading linear member, if some of its drift passes."""
    replays = [member.replay for member in members if member.replay]
    for member in members:
        member.replay = None
    if len(replays) < len(members):
        return None
    # One with hidden units would be judged by its luck.
    leader = (shares + shares.new_tensor([replay.is_linear for replay in replays])).argmax()
    scales = replays[leader].likeliest()
    return scales and [replay.under(scales) for replay in replays]


def _has_moving_mix(rows: Rows) -> bool:
    """Whether the classes' shares moved within the fit, whose drift then allows for that.

    In a steady mix, the counts of a run of rows scatter as a multinomial's do (Pearson's test).
    """
    y = as_matrix(rows.in_time_order()[0].y)
    runs = y[: len(y) // MIX_ROWS * MIX_ROWS].reshape(-1, MIX_ROWS, y.shape[1])
    shares, sizes = y.nanmean(0), (~runs.isnan()).sum(1)
    ratios = (runs.nansum(1) - sizes * shares).square() / (sizes * shares * (1 - shares))
    return bool(ratios.nanmean() > 1 + MOVING * (2 / max(1, len(runs))) ** 0.5)


def _has_long_tail(held_out: HeldOut) -> bool:
    """Each row from such a tail would pass for a sudden change, and throw the mean far off."""
    scaled = held_out.under(held_out.with_tails(DEGREES).apply(held_out.predictive))
    are_far = (scaled.squares > THRESHOLD**2).any(1)
    return int(are_far.sum()) > TAIL_ROWS + TAIL_SHARE * len(are_far)


def _first(moves: Tensor) -> Tensor:
    """Each column's first entry above zero, if it has one."""
    return moves.gather(0, (moves > 0).byte().argmax(0, keepdim=True))[0]
