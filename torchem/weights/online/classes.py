"""What the filter does so that rows of a few classes do not teach it that the others have gone.

Under a new mix of known classes it learns with the offsets of `mix.py`. While classes that the fit
did not see fill the stream, each of their rows is joined by made-up rows of the earlier classes.
"""

import math

import torch
from torch import Tensor

from torchem.numerics.compiling import Array, array, tensors
from torchem.numerics.jacobians.flat import NetworkFunction
from torchem.weights import mix
from torchem.weights.class_moments import FEWEST_ROWS, added, gaussians, moments_of
from torchem.weights.likelihoods.base import RowLikelihood
from torchem.weights.smoothers.filter import whitened
from torchem.weights.state import State
from torchem.weights.stream import Tracker, beside

#: The most made-up rows for each real one.
MOST_REPLAYED = 4


def offsets_for(
    state: State,
    tracker: Tracker,
    network: NetworkFunction,
    row: RowLikelihood,
    x: Tensor,
    f: Tensor,
    counts: tuple[Array, ...],
) -> Tensor:
    """Notes one row in the `counts` of the mix, and gives the offsets of its logits."""
    likelihood, (y,) = row.likelihood, row.y
    weight = 1.0 if row.weights is None else float(row.weights)
    mix.count(counts, array(y), array(likelihood.mean(f)), weight, likelihood.is_exclusive)
    if state.class_moments is not None:
        moments = moments_of(x[None], row.y, torch.ones_like(y[:1]))
        state.class_moments = added(state.class_moments, moments)
        if _replay(state, tracker, network, row, *tensors(counts[:2], f)):
            # Not zero, which would let a rare class pass for a sudden change.
            counts[-1][:] = math.ulp(0)
    return beside(tracker.P, counts[-1])


def _replay(
    state: State,
    tracker: Tracker,
    network: NetworkFunction,
    row: RowLikelihood,
    usual: Tensor,
    recent: Tensor,
) -> bool:
    """From a Gaussian for each earlier class. A class is new until it has half the usual rows."""
    assert state.class_moments is not None
    sizes, recent = state.class_moments[0, :, 0], recent[0]
    is_known = (sizes >= FEWEST_ROWS) & (sizes >= sizes.square().sum() / sizes.sum() / 2)
    if not is_known.any() or recent[~is_known].sum() <= recent.sum() / 2:
        return False
    if row.y[0, is_known].any():
        return True
    random = torch.Generator().manual_seed(int(usual.sum() + 1e3 * recent.sum()))
    present = (recent[~is_known] > recent.sum() / (2 * len(recent))).sum().clamp(min=1)
    wanted = float(is_known.sum() / present)
    count = min(MOST_REPLAYED, int(wanted + torch.rand((), generator=random, device="cpu")))
    labels = torch.multinomial((sizes * is_known).cpu(), max(count, 1), True, generator=random)
    for label in labels[:count]:
        mean, std = gaussians(state.class_moments[:, label])
        x = mean + std * torch.randn(len(mean), generator=random, device="cpu").to(mean)
        encoded = network.encode(state.units.x(x[None]))[0]
        f, G = network.linearise_row(beside(tracker.P, tracker.mean), encoded)
        y = torch.zeros_like(row.y).index_fill(1, label.to(row.y.device), 1)
        made_up = row._replace(y=y, weights=y.new_tensor([max(1, wanted / MOST_REPLAYED)]))
        tracker.condition(*map(array, whitened(made_up, f, G, tracker.P.times(G) @ G.T)))
    return True
