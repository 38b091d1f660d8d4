"""A network's predictions of rows that it has not seen, and the calibration that they call for."""

import math
from typing import NamedTuple

from torch import Tensor

from torchem.numerics.statistics import Scaling, ranges_of
from torchem.weights.calibration import (
    CLEARLY,
    Calibration,
    HeldOut,
    best_moderation,
    logit_variances,
)
from torchem.weights.likelihoods.base import ObservationModel, Outputs


class Unseen(NamedTuple):
    """Rows that were held out, or left out one at a time, in standard units."""

    likelihood: ObservationModel
    #: The outputs are N(f, V). V may be its diagonal, or for exclusive classes the leader's alone.
    f: Outputs
    V: Tensor
    R: Tensor
    y: Outputs
    #: How many observations each entry stands for.
    entry_counts: Outputs

    @property
    def predictions(self) -> HeldOut:
        V = self.V if self.V.ndim == 3 else self.V.expand_as(self.f).diag_embed()
        predictive = self.likelihood.predictive(self.f, V, self.R, Scaling.none(self.y))
        return HeldOut(predictive, self.y, self.entry_counts, self.likelihood.is_exclusive)

    def calibration(
        self, structure: dict[str, str], optimism: float = 0.0, own_optimism: float = 0.0
    ) -> Calibration:
        """Classes get their likeliest moderation. Others are corrected only for a clear gain.

        What the user has fixed is left as it is. The intervals of numbers are then widened for the
        `optimism` of these rows, or without a correction for that of the fit's own R: each is an
        effective number of weights for each value.
        """
        likelihood, exclusive = self.likelihood, self.likelihood.is_exclusive
        if likelihood.has_labels and structure["Pi"] != "fixed":
            variances = logit_variances(self.f, self.V, exclusive)
            return best_moderation(self.f, variances, self.y, self.entry_counts.amax(1), exclusive)
        low, high = ranges_of(self.y)
        # A constant's errors say nothing of those that `update` will meet once it moves.
        is_settled = likelihood.is_additive and (structure["R"] == "fixed" or (low == high).all())
        if is_settled or likelihood.has_labels or likelihood.module is not None:
            return uncalibrated(likelihood)
        predictions = self.predictions
        best = likelihood.calibration(predictions)
        if not predictions.total(best) > predictions.total(Calibration()) + CLEARLY:
            best, optimism = Calibration(), own_optimism
        if best.scale is not None:
            best = best._replace(scale=best.scale.where(low < high, 1.0))
        return best.widened(optimism) if optimism and likelihood.is_additive else best


def uncalibrated(likelihood: ObservationModel) -> Calibration:
    """Averaging over each logit's own variance could change the likeliest class."""
    return Calibration(moderation=math.pi / 8 if likelihood.is_exclusive else None)
