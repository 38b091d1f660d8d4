"""What a module's outputs can reach, and whether that suits the likelihood."""

import math

import torch
from torch import Tensor

from torchem.errors import TorchemError
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.scaling.trial import Trial

#: An output that stays within ±FAR under all of these random, often large weights is bounded.
TRIALS, LARGE, FAR = 60, 1e3, 10.0


def link_of(
    trial: Trial, weights: list[Tensor], likelihood: ObservationModel, y: Tensor | None
) -> str | None:
    """ "logit" or "log" for a module that gives probabilities or rates, as one with a Sigmoid does.

    Refuses outputs that cannot be what the likelihood takes, or cannot reach the targets y.
    """
    if likelihood.module is not None and not likelihood.has_log_link:
        return None
    low, high = _reach(trial, weights, FAR if likelihood.is_additive else 1)
    if likelihood.is_additive:
        if y is not None and (lost := ((y < low) | (y > high)).sum(0) > len(y) / 4).any():
            at = int(lost.nonzero()[0, 0])
            raise TorchemError(
                f"The network's output {at} stays between {low[at]:.3g} and {high[at]:.3g}, and "
                "many targets do not. End the network with a linear layer."
            )
        return None
    if (low >= 0).all() and (high <= 1).all() and likelihood.has_labels:
        return "log" if likelihood.is_exclusive else "logit"
    if (low >= 0).all() and high.isinf().all() and likelihood.has_log_link:
        return "log"
    # Exclusive classes heed only the differences of their logits.
    is_free = (high - low if likelihood.is_exclusive else high.minimum(-low)).isinf()
    if not is_free.any():
        kind = "logits or probabilities" if likelihood.has_labels else "the mean or its log"
        raise TorchemError(
            f"The network's outputs stay between {low.min():.3g} and {high.max():.3g}, so they "
            f"cannot be {kind}. End the network with a linear layer."
        )
    return None


def gives_rates(outputs: Tensor, y: Tensor) -> bool:
    """Whether a formula starts far nearer to the targets as their mean than as its log."""
    logs = (y + y.nanmean(0) / 10).log()
    as_mean, as_log = (
        (one - logs).square().nanmean() for one in ((outputs + y.nanmean(0) / 10).log(), outputs)
    )
    return bool((outputs >= 0).all() and as_mean < as_log / 10)


def _reach(trial: Trial, weights: list[Tensor], far: float) -> tuple[Tensor, Tensor]:
    """The least and the greatest of each output, and infinity for one beyond ±far."""
    random, seen = torch.Generator().manual_seed(0), trial(weights)
    for done in range(TRIALS + 1):
        # Nothing is known of outputs that overflow.
        low, high = seen.nan_to_num(-math.inf).amin(0), seen.nan_to_num(math.inf).amax(0)
        is_stuck = (low == high) & (done == TRIALS)
        low = low.where((low >= -far) & ~is_stuck, -math.inf)
        high = high.where((high <= far) & ~is_stuck, math.inf)
        is_free = low.isinf() & high.isinf()
        if is_free.all() or (far < FAR and is_free.any()) or done == TRIALS:
            break
        # Where all tensors are large at once, a bell-shaped unit gives only zeros.
        sizes = 1 + LARGE * (torch.rand(len(weights), generator=random, device="cpu") < 0.5)
        drawn = (torch.randn(one.shape, generator=random, device="cpu") for one in weights)
        try:
            outputs = trial([size * one for size, one in zip(sizes, drawn)])
        except TorchemError:
            continue
        seen = torch.cat([seen, outputs[~outputs.isnan().any(1)]])
    return low, high
