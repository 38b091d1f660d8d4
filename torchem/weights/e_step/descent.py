"""The most probable path by L-BFGS, for networks too large for Gauss-Newton steps.

The rows are cut into a few segments, and the weights move only between segments. A path here is
θ_0 followed by one vector per segment.
"""

from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from torchem.weights.e_step.problem import Parameters, Problem
from torchem.weights.e_step.smoothing import Path
from torchem.weights.likelihoods import Rows

MOST_SEGMENTS, PATH_NUMBERS = 32, 1_000_000
HISTORY = 12
_CHUNK_ROWS = 4096


class Descent:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        rows = len(problem.y)
        self.segments = min(rows, MOST_SEGMENTS, max(4, PATH_NUMBERS // problem.network.size))
        self._edges = [rows * index // self.segments for index in range(self.segments + 1)]

    @cached_property
    def _middles(self) -> Tensor:
        middles = [(start + stop) // 2 for start, stop in pairwise(self._edges)]
        return torch.tensor(middles, device=self._problem.y.device)

    @cached_property
    def _steps(self) -> Tensor:
        clock = self._problem.steps.cumsum(0)[self._middles]
        return clock.diff(prepend=clock.new_zeros(1))

    def times(self, times: Tensor) -> Tensor:
        """Each segment's time, given each row's."""
        return times[self._middles]

    def at_rows(self, path: Path, rows: Tensor) -> Path:
        """An ordinary path through these rows."""
        if path.ndim == 1:
            return path
        segments = torch.searchsorted(rows.new_tensor(self._edges), rows, right=True)
        return path[torch.cat([segments.new_zeros(1), segments])]

    def _pieces(self, path: Path) -> list[tuple[int, slice]]:
        """Runs of rows, each with its place in the path."""
        spans = [(0, len(self._problem.y))] if path.ndim == 1 else list(pairwise(self._edges))
        return [
            (index + path.ndim - 1, slice(start, min(start + _CHUNK_ROWS, stop)))
            for index, (first, stop) in enumerate(spans)
            for start in range(first, stop, _CHUNK_ROWS)
        ]

    def outputs(self, path: Path) -> Rows:
        problem, weights = self._problem, torch.atleast_2d(path)
        parts = [problem.network(weights[at], problem.x[rows]) for at, rows in self._pieces(path)]
        return torch.cat(parts)

    def improved(
        self, path: Path, parameters: Parameters, y: Rows, sensitivity: Tensor, steps: int
    ) -> Path:
        """The path after this many steps uphill on the log-posterior of the targets `y`."""
        variances = parameters.Pi[None]
        if path.ndim == 2:
            variances = torch.cat([variances, torch.outer(self._steps, parameters.Q)])
        precisions = torch.where(variances > 0, 1 / variances, 0)
        origin = torch.atleast_2d(path).diff(dim=0, prepend=parameters.mu[None]) * (variances > 0)
        # Measuring each move against its prior spread evens out the layers and the segments.
        scale = (variances / (1 + (variances * sensitivity).mean(1, keepdim=True))).sqrt()
        unknown = torch.zeros_like(origin, requires_grad=True)
        per_value = 1 / y.numel()

        def path_at(moves: Tensor) -> Path:
            return (parameters.mu + moves.cumsum(0)).view_as(path)

        def loss() -> float:
            moves = torch.addcmul(origin, scale, unknown.detach())
            fit, gradient = self._fit(path_at(moves), y, parameters.R)
            pull = moves * precisions
            unknown.grad = (pull - gradient.flip(0).cumsum(0).flip(0)).mul_(scale * per_value)
            return (float(pull.flatten() @ moves.flatten()) / 2 - fit) * per_value

        torch.optim.LBFGS(
            [unknown],
            max_iter=steps,
            history_size=HISTORY,
            tolerance_grad=0,
            tolerance_change=1e-14,
            line_search_fn="strong_wolfe",
        ).step(loss)
        return path_at(torch.addcmul(origin, scale, unknown.detach()))

    def _fit(self, path: Path, y: Rows, R: Tensor) -> tuple[float, Tensor]:
        """log p(y | path), and its gradient."""
        problem, weights = self._problem, torch.atleast_2d(path)
        total, gradient = 0.0, torch.zeros_like(weights)
        for at, rows in self._pieces(path):
            leaf = weights[at].detach().requires_grad_()
            with torch.enable_grad():
                outputs = problem.network.differentiable(leaf, problem.x[rows])
            total += problem.on(rows).log_prob(outputs.detach(), y[rows], R)
            slope = problem.on(rows).quadratic(outputs.detach(), y[rows], R).gradient()
            gradient[at] += torch.autograd.grad(outputs, leaf, slope)[0]
        return total, gradient
