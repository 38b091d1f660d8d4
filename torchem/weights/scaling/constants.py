"""The constants of a formula, such as a stiffness or a rate, as opposed to a network's weights.

Weights are drawn at random about zero, and a learned prior shrinks them. A constant is chosen, may
have any size, and comes out as least squares gives it: its prior is centred there, and wide.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor, nn

from torchem.errors import TorchemError
from torchem.numerics.jacobians.copying import redrawn
from torchem.numerics.jacobians.flat import trainable
from torchem.weights.scaling.trial import Trial

#: The least prior variance of a constant, in units of its own size.
PRIOR = 30.0**2
#: A matrix of both signs, or such a vector longer than the first, was drawn at random unless its
#: numbers were typed or are large. One longer than the second was in any case.
MOST_CHOSEN, MOST_CONSTANTS, LARGEST_DRAWN = 12, 64, 10
#: A fit that leaves this share of the targets' variance is tried again from other starts, and
#: gives way to one that leaves this much less.
POOR, RESTARTS, CLEARLY_LESS = 0.05, 12, 0.8


def constants_of(module: nn.Module) -> list[int]:
    """Their places among the trainable tensors. Those of torch's own layers are weights."""
    if hasattr(module, "as_function"):
        return []
    places = {id(weight): place for place, weight in enumerate(trainable(module).values())}
    chosen, taken = set[int](), set[int]()
    for part in module.modules():
        weights = [one for one in part.parameters(recurse=False) if id(one) in places]
        is_weights = _is_layer(part) or any(map(_is_drawn, weights))
        (taken if is_weights else chosen).update(places[id(one)] for one in weights)
    return sorted(chosen - taken)


def another(module: nn.Module) -> nn.Module:
    """A copy with its weights drawn afresh, and its constants as they were chosen."""
    pairs = [*zip(trainable(other := redrawn(module)).values(), trainable(module).values())]
    for place in constants_of(module):
        pairs[place][0].data.copy_(pairs[place][1])
    return other


def _is_layer(part: nn.Module) -> bool:
    holders = nn.Module, nn.Sequential, nn.ModuleList, nn.ModuleDict
    holders += (nn.ParameterList, nn.ParameterDict)  # type: ignore[assignment]
    kinds = (kind for kind in type(part).__mro__ if kind not in holders)
    return any(kind.__module__.startswith(("torch.nn.", "torchem.networks.")) for kind in kinds)


def _is_drawn(weight: Tensor) -> bool:
    """Typed numbers have few digits. Many equal ones, as a layer's gains, are no formula's."""
    values, is_many = weight.detach().flatten(), weight.numel() > MOST_CHOSEN
    if is_many and (values == values[0]).all():
        return True
    if not ((is_many or weight.ndim > 1) and (values < 0).any() and (values > 0).any()):
        return False
    if len(values) > MOST_CONSTANTS:
        return True
    typed = [abs(float(f"{one:.4g}") - one) <= 2e-7 * abs(one) for one in values.tolist()]
    return bool(values.abs().max() < LARGEST_DRAWN) and sum(typed) <= len(typed) / 2


def sized(
    trial: Trial, weights: Sequence[Tensor], places: list[int], y: Tensor | None, spread: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """The weights to start from, and the size of each constant.

    Given the targets y, the constants first go to their least squares. `spread` is each output's.
    """
    with suppress(TorchemError):  # A forward pass may make float32 tensors of its own.
        precise = Trial(trial.module, trial.x)
        precise.module.double()
        precise(weights)
        trial = precise
    first = torch.cat([weights[place].flatten() for place in places])
    sizes = [weights[place].numel() for place in places]

    def parts(values: np.ndarray) -> list[Tensor]:
        pieces = zip(places, first.new_tensor(values).split(sizes))
        return [piece.view_as(weights[place]) for place, piece in pieces]

    def errors(values: np.ndarray) -> np.ndarray:
        by_place = dict(zip(places, parts(values)))
        outputs = trial([by_place.get(place, one) for place, one in enumerate(weights)])
        scaled = outputs / spread if y is None else ((outputs - y) / spread)[~y.isnan()]
        return scaled.flatten().nan_to_num(1e50).clamp(-1e50, 1e50).cpu().numpy()

    step = float(torch.finfo(trial.weights[0].dtype).eps) ** 0.5
    values = first.cpu().numpy()
    size = _sizes(errors, values, step)
    if y is not None and (~y.isnan()).sum() > len(values):
        values = _least_squares(errors, values, size, step)
        if np.mean(errors(values) ** 2) > POOR:  # A start's size may be out by many powers of ten.
            wide = np.maximum(size, _sizes(errors, 0 * values, step, values))
            other = _least_squares(errors, values * (abs(values) > step**0.5 * wide), wide, step)
            if np.sum(errors(other) ** 2) < CLEARLY_LESS * np.sum(errors(values) ** 2):
                values = other
        # One that the rows cannot tell from zero keeps room to move.
        size = np.maximum(abs(values), np.minimum(size, _sizes(errors, 0 * values, step, values)))
    by_place = dict(zip(places, parts(values)))
    return [by_place.get(place, one) for place, one in enumerate(weights)], parts(size)


def _sizes(
    errors: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    step: float,
    around: np.ndarray | None = None,
) -> np.ndarray:
    """A value's magnitude. Zero has none, and gets the change that moves the outputs by one."""
    around, size = values if around is None else around, abs(values)
    base = errors(around)
    for at in np.flatnonzero(values == 0):
        size[at] = 1
        # Rounding can hide a change that is many powers of ten too small.
        for change in step**0.5 * (abs(around[at]) or 1) * 1e4 ** np.arange(6):
            moved = errors(around + change * (np.arange(len(values)) == at)) - base
            if (effect := np.sqrt(np.mean(moved**2))) > step * 1e-4:
                size[at] = change / effect
                break
    return size


def _least_squares(
    errors: Callable[[np.ndarray], np.ndarray], start: np.ndarray, size: np.ndarray, step: float
) -> np.ndarray:
    """By a trust region, both in units of the sizes and in those of the Jacobian (Moré 1978)."""
    from scipy.optimize import least_squares  # Slow to import, and networks do without.

    def fitted(first: np.ndarray, scale: float | str, most: int) -> tuple[float, np.ndarray]:
        tight = {"ftol": 1e-12, "xtol": 1e-14, "gtol": None, "diff_step": step, "max_nfev": most}
        with np.errstate(all="ignore"):
            solution = least_squares(
                lambda scaled: errors(scaled * size), first / size, x_scale=scale, **tight
            )
        return float(np.mean(solution.fun**2)), solution.x * size

    best, random = fitted(start, 1.0, 1000), np.random.default_rng(0)
    other = fitted(start, "jac", 1000)
    best = other if other[0] < 0.999 * best[0] else best
    for _ in range(RESTARTS):
        if best[0] > POOR:
            other = fitted(start * random.lognormal(0, 1, len(start)), 1.0, 50)
            best = other if other[0] < CLEARLY_LESS * best[0] else best
    return best[1]
