"""Drifting problems with two outputs, and the time of torchem's iterations on them."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from timing import Stopwatch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchem import EMLoop, StateSpaceModel
from torchem.networks import MLP
from torchem.training.compatibility import quiet_lightning

OUTPUTS, NOISE = 2, 0.05
HELD = 15  # The default method holds the variances for this many iterations.


class Problem(NamedTuple):
    network: Callable[[], nn.Module]
    x: Tensor
    y: Tensor


def seeded_mlp(inputs: int, hidden: int | list[int], seed: int = 0) -> nn.Module:
    torch.manual_seed(seed)
    return MLP(inputs, OUTPUTS, hidden, "sigmoid").double()


def drifting_arm(rows: int, weights: int) -> Problem:
    """A two-link arm whose links slowly change length. The network has 5·units + 2 weights."""
    units, spare = divmod(weights - OUTPUTS, 5)
    assert not spare, f"no such network has {weights} weights"
    torch.manual_seed(0)
    x = torch.rand(rows, 2) * torch.tensor([3.0, 2.5]) + torch.tensor([-1.5, 0.5])
    phase = torch.linspace(0, 2 * torch.pi, rows)[:, None]
    lengths = torch.tensor([2.0, 1.3]) + 0.4 * torch.cat([phase.sin(), phase.cos()], 1)
    angles = x.cumsum(1)
    y = torch.stack([(lengths * angles.cos()).sum(1), (lengths * angles.sin()).sum(1)], 1)
    return Problem(lambda: seeded_mlp(2, units), x, y + NOISE * torch.randn_like(y))


def drifting_linear(rows: int, weights: int) -> Problem:
    """A linear map whose coefficients take a random walk."""
    inputs = weights // OUTPUTS - 1
    torch.manual_seed(0)
    x = torch.randn(rows, inputs)
    walk = torch.randn(rows, OUTPUTS, inputs).cumsum(0) * 0.5 / rows**0.5
    y = ((torch.randn(OUTPUTS, inputs) + walk) @ x[..., None])[..., 0] / inputs**0.5
    return Problem(lambda: seeded_mlp(inputs, []), x, y + NOISE * torch.randn_like(y))


class Unsettled(StateSpaceModel):
    """Skips the smoothing that ends a fit, which is no iteration and at large sizes takes long."""

    def end(self) -> None:
        pass


def train(
    model: StateSpaceModel, x: Tensor, y: Tensor, iterations: int, after_each: Callable[[], bool]
) -> None:
    """Train under Lightning as `fit` does, until `after_each` returns True."""

    class Watcher(Callback):
        def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
            if after_each():
                trainer.should_stop = True

    with quiet_lightning():
        Trainer(
            accelerator="cpu",
            max_epochs=iterations,
            callbacks=[Watcher()],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(EMLoop(model, tol=0), DataLoader([(x, y)], batch_size=None))  # type: ignore[arg-type]


@cache
def warm_up() -> None:
    """A process's first fit imports parts of torch and Lightning."""
    network, x, y = drifting_arm(50, 22)
    StateSpaceModel(network(), drift=True).fit(x, y, max_iter=HELD + 2, progress=False)


def iteration_times(problem: Problem, iterations: int) -> list[float]:
    """Each iteration's time, from the end of the last. The first includes all the setting up."""
    warm_up()
    network, ends, watch = problem.network(), [0.0], Stopwatch()

    def note() -> bool:
        ends.append(watch.seconds)
        return False

    # With a starting Q, the first iterations too take the drifting pass, and none is cheap.
    model = Unsettled(network, Q=1e-3 / len(problem.y))
    train(model, problem.x, problem.y, iterations, note)
    drifted = sum(record["trace_Q"] > 0 for record in model.history)
    if drifted != iterations:
        raise RuntimeError(f"Only {drifted} of {iterations} iterations took the drifting pass.")
    return [end - start for start, end in pairwise(ends)]


def mean_iteration(problem: Problem, iterations: int, repeats: int = 1) -> dict[str, float]:
    """The mean time of all iterations, and of those that learn the variances; best of `repeats`."""
    runs = [iteration_times(problem, iterations) for _ in range(repeats)]
    return {
        f"iterations {skip + 1}-{iterations}": min(fmean(times[skip:]) for times in runs)
        for skip in (0, HELD)
    }
