"""A network's predictions of rows that it has not seen, and the calibration that they call for."""

import math
from functools import cached_property

from torch import Tensor

from torchem.core.distributions import Predictive
from torchem.numerics.statistics import Scaling, ranges_of
from torchem.weights.calibration import (
    CLEARLY,
    Calibration,
    HeldOut,
    best_moderation,
    logit_variances,
)
from torchem.weights.likelihoods.base import ObservationModel, Outputs


class Unseen(HeldOut):
    """Held-out rows whose outputs are known to be N(f, V), in standard units.

    V may be its diagonal, or for exclusive classes the leader's variance alone.
    """

    def __init__(
        self,
        likelihood: ObservationModel,
        f: Outputs,
        V: Tensor,
        R: Tensor,
        y: Outputs,
        entry_counts: Outputs,
    ) -> None:
        self.likelihood, self.y, self.entry_counts = likelihood, y, entry_counts
        self.f, self.V, self.R = f, V, R

    @cached_property
    def predictive(self) -> Predictive:  # type: ignore[override]
        V = self.likelihood.covariance_for(self.f, self.V)
        return self.likelihood.predictive(self.f, V, self.R, Scaling.none(self.y))

    def best_for_classes(self, exclusive: bool) -> Calibration:
        variances = logit_variances(self.f, self.V, exclusive)
        return best_moderation(self.f, variances, self.y, self.entry_counts.amax(1), exclusive)

    def calibration(
        self, structure: dict[str, str], optimism: float = 0.0, own_optimism: float = 0.0
    ) -> Calibration:
        """The likelihood's, unless the user has fixed what it would correct.

        Numbers are corrected only for a clear gain. Their intervals are then widened for the
        `optimism` of these rows, or without a correction for that of the fit's own R: each is an
        effective number of weights for each value.
        """
        likelihood = self.likelihood
        if structure.get(likelihood.corrected) == "fixed":
            return uncalibrated(likelihood)
        if not likelihood.is_additive:
            return likelihood.calibrate(self)
        # A constant's errors say nothing of those that `update` will meet once it moves.
        low, high = ranges_of(self.y)
        if (low == high).all():
            return Calibration()
        best = likelihood.calibrate(self)
        if best.scale is not None and self.total(best) > self.total(Calibration()) + CLEARLY:
            best = best._replace(scale=best.scale.where(low < high, 1.0))
        else:
            best, optimism = Calibration(), own_optimism
        return best.widened(optimism) if optimism else best


def uncalibrated(likelihood: ObservationModel) -> Calibration:
    """Averaging over each logit's own variance could change the likeliest class."""
    return Calibration(moderation=math.pi / 8 if likelihood.is_exclusive else None)
