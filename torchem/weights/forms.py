"""The forms of the weights' covariance. Nothing else asks which one it has.

A form is a subclass of `sizing.CovarianceForm`. One that stores the matrix in a new way also needs
a `WeightCovariance` of the same name.

The costs are for n observed values and m weights.
"""

from functools import partial
from typing import ClassVar

from torchem.weights import covariances
from torchem.weights.calibrated import CalibratedEM
from torchem.weights.em import EM
from torchem.weights.kronecker import online
from torchem.weights.kronecker.covariance import Kronecker
from torchem.weights.kronecker.em import KroneckerEM
from torchem.weights.kronecker.linearised import by_layers
from torchem.weights.linearised import ByJacobian
from torchem.weights.problem import Problem
from torchem.weights.sampled import DecoupledEM, SampledEM
from torchem.weights.schedule import Schedule
from torchem.weights.sizing import MEDIUM_NETWORK, SMALL_NETWORK, CovarianceForm, Size, Smoother
from torchem.weights.smoothers.blocked import DEFAULT_MEMORY, BlockedSmoother, run_filter
from torchem.weights.smoothers.dense import DenseSmoother
from torchem.weights.smoothers.dual import DualSmoother
from torchem.weights.smoothers.interface import Drift, Observations, Parameters
from torchem.weights.smoothers.knots import KnotSmoother
from torchem.weights.smoothers.static import StaticSmoother

#: Operations per iteration that "auto" spends to stay exact: a few seconds on a laptop.
EXACT_BUDGET = 3e11


class Exact(CovarianceForm):
    is_exact, linearised = True, ByJacobian

    def suits(self, size: Size) -> bool:
        return size.weights <= MEDIUM_NETWORK or self.operations(size) <= EXACT_BUDGET

    def em(self, problem: Problem, structure: dict[str, str], schedule: Schedule) -> EM:
        return CalibratedEM(problem, structure, schedule)


class FullForm(Exact):
    name, matrix = "full", covariances.Full

    def smoother(
        self, observations: Observations, parameters: Parameters, in_order: bool = False
    ) -> Smoother:
        if not in_order and parameters.is_static and parameters.Pi.ndim == 1:
            return StaticSmoother
        if not in_order and observations.grams is not None:
            return KnotSmoother
        return BlockedSmoother if parameters.A is None else DenseSmoother

    def log_likelihood(
        self, observations: Observations, parameters: Parameters, drift: Drift
    ) -> float:
        if parameters.is_static or parameters.A is not None or observations.grams is not None:
            return super().log_likelihood(observations, parameters, drift)
        return run_filter(observations, parameters.mu, self.matrix.of(parameters.Pi), drift)

    def preference(self, size: Size) -> float:
        return 1

    def operations(self, size: Size) -> float:
        return 1.3 * size.values * size.weights**2 + 2 * size.weights**3

    def memory(self, size: Size) -> float:
        n, m = size.values, size.weights
        if size.stretched:
            return 8 * (
                5 * size.stretched * size.outputs * m**2 + 8 * m**2 + (22 + 8 * size.outputs) * n
            )
        if size.transition:
            return _path_memory(size) + 8 * ((2 * size.rows + 12) * m**2 + 2 * n * m)
        return _blocked_memory(size, width=m)


class LowRankForm(Exact):
    """For far more weights than observed values."""

    name, matrix = "lowrank", covariances.LowRank

    def smoother(
        self, observations: Observations, parameters: Parameters, in_order: bool = False
    ) -> Smoother:
        return DualSmoother

    def preference(self, size: Size) -> float:
        return 0 if size.values <= size.weights / 2 else 2

    def suits(self, size: Size) -> bool:
        return size.weights > SMALL_NETWORK and super().suits(size)

    def operations(self, size: Size) -> float:
        return 5 * size.values**2 * size.weights + 2 * size.values**3

    def memory(self, size: Size) -> float:
        return _path_memory(size) + 8 * (3 * size.values * size.weights + 7 * size.values**2)


class Decoupled(CovarianceForm):
    """Keeps the covariance only within runs of `width` weights (Puskorius and Feldkamp 1991)."""

    matrix: ClassVar[type[covariances.Entries]]
    #: As `matrix` has it. Here it only tells the cost.
    width: ClassVar[int]
    linearised = ByJacobian

    def smoother(
        self, observations: Observations, parameters: Parameters, in_order: bool = False
    ) -> Smoother:
        return partial(BlockedSmoother, form=self.matrix)

    def em(self, problem: Problem, structure: dict[str, str], schedule: Schedule) -> EM:
        return (SampledEM if problem.size.needs_sample else DecoupledEM)(
            problem, structure, schedule
        )

    def preference(self, size: Size) -> float:
        return 4 + 1 / self.width

    def memory(self, size: Size) -> float:
        if size.classic:
            return _blocked_memory(size, self.width)
        sample = size._replace(rows=size.sample_rows) if size.needs_sample else size
        # The optimiser's history of paths, the filter's temporaries, and the covariance.
        vectors = (600 if size.drift else 50) + 6 * min(size.values, 200) + 2 * self.width
        of_outputs = 8 * size.values * size.outputs
        return sample.exact_forms[0].memory(sample) + 8 * (size.weights * vectors + of_outputs)


class BlockForm(Decoupled):
    name, matrix, width = "block", covariances.Blocks, covariances.BLOCK_WEIGHTS


class DiagonalForm(Decoupled):
    name, matrix, width = "diagonal", covariances.Diagonal, 1


class KroneckerForm(CovarianceForm):
    name, matrix, reads_batches = "kronecker", Kronecker, True
    training, linearised = KroneckerEM, staticmethod(by_layers)
    predict, update = staticmethod(online.predict), staticmethod(online.update)


def _path_memory(size: Size) -> float:
    """A few paths, some covariances of each row's outputs, and for the paper's method all G."""
    paths = 3.5 * size.rows * (size.drift or size.classic)
    of_outputs = 8 * size.values * size.outputs
    return 8 * (size.weights * (paths + size.values * size.classic) + of_outputs)


def _blocked_memory(size: Size, width: int) -> float:
    stored = min(16 * size.values * (size.weights + 200), DEFAULT_MEMORY)
    return _path_memory(size) + 64 * width * size.weights + stored * (size.drift or size.classic)
