"""Which form of covariance a fit keeps, and whether it fits in memory."""

from typing import NamedTuple

from torchem.errors import TorchemError
from torchem.weights.e_step.block_store import DEFAULT_MEMORY
from torchem.weights.e_step.uncertainty import BLOCK_WEIGHTS

CHOICES = ("auto", "full", "lowrank", "block", "diagonal")
EXACT = ("full", "lowrank")
# Up to the first size the full form is always quick; up to the second it is worth a wait.
SMALL_NETWORK, MEDIUM_NETWORK = 1000, 2500
#: Operations per iteration that "auto" spends to stay exact: a few seconds on a laptop.
EXACT_BUDGET = 3e11
# The most observed values, and the most Jacobian entries, in the sample of a decoupled fit.
SAMPLE_VALUES, SAMPLE_NUMBERS = 500, 5e7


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
    def cheaper_exact(self) -> str:
        return "lowrank" if self.values <= self.weights / 2 else "full"

    @property
    def needs_sample(self) -> bool:
        """Whether an exact pass over all rows costs much more than one over a sample."""
        sampled = self.sample_rows * self.outputs
        return self.rows >= 20 and self.values * min(self.values, self.weights) > (2 * sampled) ** 2

    def operations(self, form: str) -> float:
        n, m = self.values, self.weights
        return 1.3 * n * m**2 + 2 * m**3 if form == "full" else 5 * n**2 * m + 2 * n**3

    def memory(self, form: str) -> float:
        """The peak, in bytes."""
        n, m = self.values, self.weights
        if form not in EXACT and not self.classic:
            inner = self._replace(rows=self.sample_rows) if self.needs_sample else self
            # The optimiser's history of paths, the filter's temporaries, and the covariance.
            paths, blocks = 600 if self.drift else 50, 2 * BLOCK_WEIGHTS * (form == "block")
            own = paths + 6 * min(n, 200) + blocks
            return inner.memory(inner.cheaper_exact) + 8 * m * own
        if form == "full" and self.stretched:
            return 8 * (5 * self.stretched * self.outputs * m**2 + 8 * m**2 + 30 * n)
        moves = self.drift or self.classic
        numbers = 3.5 * self.rows * m * moves + n * m * self.classic
        if form == "lowrank":
            return 8 * (numbers + 3 * n * m + 7 * n**2)
        if self.transition:
            return 8 * (numbers + (2 * self.rows + 12) * m**2 + 2 * n * m)
        stored = min(16 * n * (m + 200), DEFAULT_MEMORY) * moves
        width = {"full": m, "block": BLOCK_WEIGHTS, "diagonal": 1}[form]
        return 8 * (numbers + 8 * width * m) + stored


def choose(requested: str, size: Size, free: float) -> str:
    """The form to use. Refuses one that would not fit in `free` bytes."""
    if size.coupled and requested not in ("auto", "full"):
        raise TorchemError(
            f"covariance={requested!r} cannot hold a transition A, a full Q or a full Pi. "
            "Use covariance='full', or leave those at their defaults."
        )
    wanted = _preferences(size) if requested == "auto" else [requested]
    for form in wanted:
        if size.memory(form) <= free:
            return form
    form = min(wanted, key=size.memory)
    raise TorchemError(
        f"{size.weights:,} trainable weights on {size.rows:,} rows need about "
        f"{size.memory(form) / 1e9:,.1f} GB with covariance={form!r}, and {free / 1e9:,.1f} GB is "
        f"free. {_cure(form, size, free)}"
    )


def _preferences(size: Size) -> list[str]:
    if size.coupled:
        return ["full"]
    exact = sorted(EXACT, key=lambda form: form != size.cheaper_exact)
    if size.weights <= SMALL_NETWORK:
        exact = ["full"]
    if size.weights > MEDIUM_NETWORK:
        exact = [form for form in exact if size.operations(form) <= EXACT_BUDGET]
    return [*exact, "block", "diagonal"]


def _cure(form: str, size: Size, free: float) -> str:
    if size.coupled:
        return "Leave A at the identity and Q and Pi diagonal, or use fewer weights or rows."
    cures = [f"covariance={other!r}" for other in _preferences(size) if size.memory(other) <= free]
    if size.drift and size._replace(drift=False).memory(form) <= free:
        cures.append("drift=False")
    if size.classic and size._replace(classic=False).memory(form) <= free:
        cures.append("method='calibrated'")
    freeze = "freeze some layers with requires_grad_(False)"
    return f"Use {' or '.join(cures)}, or {freeze}." if cures else f"Use fewer rows, or {freeze}."
