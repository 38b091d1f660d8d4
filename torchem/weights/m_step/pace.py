"""How many stretches a long series needs, or whether its weights must move at every row."""

import torch
from torch import Tensor

from torchem.errors import warn
from torchem.numerics.devices import free_memory
from torchem.weights.e_step import stretches
from torchem.weights.e_step.blocked_filter import run_filter
from torchem.weights.e_step.problem import Expectations, Problem
from torchem.weights.e_step.smoothing import Drift, Observations
from torchem.weights.e_step.uncertainty import Full
from torchem.weights.m_step.drift_test import even_shape
from torchem.weights.sizing import Size

#: The share of the noise's variance that holding the weights still may add: the aim, and the
#: most, which is 2% of the RMSE.
AIM, LIMIT = 0.02, 0.04
_WINDOW = 2048


def count_for(problem: Problem, found: Expectations, present: int) -> int:
    """Over L rows, a walk that adds a share r of the noise in each strays by r·L/6."""
    per_step = float(found.smoothed.sensitivity @ found.parameters.Q / problem.counts.sum())
    strays = per_step * float(problem.steps.sum()) / 6
    if strays > LIMIT * problem.most_stretches and has_room(problem):
        return len(problem.y)
    wanted = max(stretches.FEWEST, 1 << int(strays / AIM).bit_length())
    return present if wanted <= present <= 2 * wanted else min(wanted, problem.most_stretches)


def has_room(problem: Problem) -> bool:
    """For the exact pass. Without it, warns."""
    size = Size(len(problem.y), problem.y.shape[1], problem.network.size, drift=True)
    if size.memory("full") <= free_memory(problem.y.device):
        return True
    warn(
        "The weights drift too fast to be held still over stretches of rows, and a step for every "
        "row would not fit in memory. R takes up the rest. Fit the latest rows only."
    )
    return False


def faster_drift(problem: Problem, found: Expectations, turn: int) -> Tensor | None:
    """A Q too fast for any stretch to show, if the exact filter finds one in a window of rows."""
    rows, parameters = len(problem.y), found.parameters
    start = int((rows - _WINDOW) * (turn * 0.618034 % 1))
    window = slice(start, start + _WINDOW)
    observations, steps = Observations.of(*found.observations.read(window)), problem.steps[window]
    around = problem.weights_at(found.path, slice(start, start + 1)).flatten()

    def log_likelihood(Q: Tensor) -> float:
        return run_filter(observations, around, Full.of(parameters.Pi), Drift(Q, steps))

    shape = even_shape(problem, found, "tensor")
    shape = shape * problem.counts.sum() / (found.smoothed.sensitivity @ shape)
    slowest = 6 * LIMIT * problem.most_stretches / float(problem.steps.sum())
    tried = [parameters.Q, *(shape * slowest * 10**power for power in range(4))]
    totals = torch.tensor([*map(log_likelihood, tried)], device="cpu")
    is_clear = totals.max() - totals[0] > LIMIT / 2 * float(problem.masses[window].sum())
    return tried[totals.argmax()] if is_clear and has_room(problem) else None
