"""The forms of covariance under which a smoother runs, and the choice among them by their cost.

To add one, subclass `CovarianceForm` and list it in `FORMS`. That also offers it to "auto", unless
its `suits` says no. One that stores the matrix in a new way also needs a `WeightCovariance`. The
Kronecker form has no smoother, and so is a `Method` of its own: see `choice.py`.

The costs are for n observed values and m weights.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

from torchem.errors import TorchemError
from torchem.numerics.gaussian import Belief
from torchem.weights import covariances
from torchem.weights.smoothers.blocked import DEFAULT_MEMORY, BlockedSmoother, run_filter
from torchem.weights.smoothers.dense import DenseSmoother
from torchem.weights.smoothers.dual import DualSmoother
from torchem.weights.smoothers.interface import (
    Drift,
    Observations,
    Parameters,
    Smoothed,
    log_likelihood,
)
from torchem.weights.smoothers.knots import KnotSmoother
from torchem.weights.smoothers.static import StaticSmoother

#: Up to the first size a full covariance is always quick; up to the second it is worth a wait.
SMALL_NETWORK, MEDIUM_NETWORK = 1000, 2500
#: Operations per iteration that "auto" spends to stay exact: a few seconds on a laptop.
EXACT_BUDGET = 3e11
#: The most observed values, and the most Jacobian entries, in a sample for an exact pass.
SAMPLE_VALUES, SAMPLE_NUMBERS = 500, 5e7

Smoother = Callable[[Observations, Belief, Drift], Smoothed]


class Size(NamedTuple):
    rows: int
    outputs: int
    weights: int
    drift: bool = False
    classic: bool = False
    transition: bool = False
    #: A transition, or a full Q or Π, couples all the weights.
    coupled: bool = False
    #: The most stretches, if a long series may be taken in those.
    stretched: int = 0

    @property
    def values(self) -> int:
        return self.rows * self.outputs

    @property
    def sample_rows(self) -> int:
        values = int(min(SAMPLE_VALUES, max(64, SAMPLE_NUMBERS / self.weights)))
        return max(1, values // self.outputs)

    @property
    def needs_sample(self) -> bool:
        """Whether an exact pass over all rows costs much more than one over a sample."""
        sampled = self.sample_rows * self.outputs
        return self.rows >= 20 and self.values * min(self.values, self.weights) > (2 * sampled) ** 2

    @property
    def exact_forms(self) -> list["Exact"]:
        """The cheapest first."""
        return [form for form in _in_order(self) if isinstance(form, Exact)]


class CovarianceForm(ABC):
    """One value of `covariance=`: how the matrix is kept, what it costs, and how it is smoothed."""

    matrix: ClassVar[type[covariances.WeightCovariance]]
    #: Whether it drops no correlation between weights.
    is_exact: ClassVar = False

    @property
    def name(self) -> str:
        return self.matrix.form

    @abstractmethod
    def memory(self, size: Size) -> float:
        """The peak of a fit, in bytes."""

    @abstractmethod
    def preference(self, size: Size) -> float:
        """Of the forms that suit the size and fit in memory, "auto" takes the lowest."""

    def suits(self, size: Size) -> bool:
        return True

    @abstractmethod
    def smoother(
        self, observations: Observations, parameters: Parameters, in_order: bool = False
    ) -> Smoother:
        """The cheapest for these parameters. `in_order` asks for one that gives the innovations."""

    def log_likelihood(
        self, observations: Observations, parameters: Parameters, drift: Drift
    ) -> float:
        """Of the linearised rows, from as little work as will give it."""
        smoother = self.smoother(observations, parameters)
        return log_likelihood(smoother(observations, parameters.prior, drift))


class Exact(CovarianceForm):
    is_exact = True

    def suits(self, size: Size) -> bool:
        return size.weights <= MEDIUM_NETWORK or self.operations(size) <= EXACT_BUDGET

    @abstractmethod
    def operations(self, size: Size) -> float:
        """Of one iteration."""


class FullForm(Exact):
    matrix = covariances.Full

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

    matrix = covariances.LowRank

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
    """Keeps the covariance only within runs of `width` weights (Puskorius and Feldkamp 1991).

    Only `classic`, `smooth` and `update` run in this form. The default method's EM smooths exactly,
    if need be a sample of the rows, and takes this form at its end: see `em/sampled.py`.
    """

    matrix: ClassVar[type[covariances.Entries]]
    #: As `matrix` has it. Here it only tells the cost.
    width: ClassVar[int]

    def smoother(
        self, observations: Observations, parameters: Parameters, in_order: bool = False
    ) -> Smoother:
        return partial(BlockedSmoother, matrix=self.matrix)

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
    matrix, width = covariances.Blocks, covariances.BLOCK_WEIGHTS


class DiagonalForm(Decoupled):
    matrix, width = covariances.Diagonal, 1


FORMS: dict[str, CovarianceForm] = {
    form.name: form for form in (FullForm(), LowRankForm(), BlockForm(), DiagonalForm())
}


def _path_memory(size: Size) -> float:
    """A few paths, some covariances of each row's outputs, and for the paper's method all G."""
    paths = 3.5 * size.rows * (size.drift or size.classic)
    of_outputs = 8 * size.values * size.outputs
    return 8 * (size.weights * (paths + size.values * size.classic) + of_outputs)


def _blocked_memory(size: Size, width: int) -> float:
    stored = min(16 * size.values * (size.weights + 200), DEFAULT_MEMORY)
    return _path_memory(size) + 64 * width * size.weights + stored * (size.drift or size.classic)


def choose(requested: str, size: Size, free: float) -> CovarianceForm:
    """The form to use. Refuses one that would not fit in `free` bytes."""
    wanted = _candidates(size) if requested == "auto" else [FORMS[requested]]
    if size.coupled and not wanted[0].matrix.is_dense:
        raise TorchemError(
            f"covariance={requested!r} cannot hold a transition A, a full Q or a full Pi. "
            "Use covariance='full', or leave those at their defaults."
        )
    for form in wanted:
        if form.memory(size) <= free:
            return form
    form = min(wanted, key=lambda form: form.memory(size))
    raise TorchemError(
        f"{size.weights:,} trainable weights on {size.rows:,} rows need about "
        f"{form.memory(size) / 1e9:,.1f} GB with covariance={form.name!r}, and "
        f"{free / 1e9:,.1f} GB is free. {_cure(form, size, free)}"
    )


def _in_order(size: Size) -> list[CovarianceForm]:
    return sorted(
        FORMS.values(),
        key=lambda form: form.preference(size),
    )


def _candidates(size: Size) -> list[CovarianceForm]:
    forms = _in_order(size)
    return [one for one in forms if (one.matrix.is_dense if size.coupled else one.suits(size))]


def _cure(form: CovarianceForm, size: Size, free: float) -> str:
    if size.coupled:
        return "Leave A at the identity and Q and Pi diagonal, or use fewer weights or rows."
    cures = [f"covariance={one.name!r}" for one in _candidates(size) if one.memory(size) <= free]
    if size.drift and form.memory(size._replace(drift=False)) <= free:
        cures.append("drift=False")
    if size.classic and form.memory(size._replace(classic=False)) <= free:
        cures.append("method='calibrated'")
    freeze = "freeze some layers with requires_grad_(False)"
    return f"Use {' or '.join(cures)}, or {freeze}." if cures else f"Use fewer rows, or {freeze}."
