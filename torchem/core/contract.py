"""The interface through which one loop trains every model family.

A run is `begin`, then `iterate` until `converged` or the iterations run out, then `end`.
Loading a `state_dict` taken between two iterations makes the next `begin` carry that run on.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch

from torchem.core.plain import Plain
from torchem.data.batches import Data
from torchem.data.rows import Batch
from torchem.errors import TorchemError, warn

DEFAULT_MAX_ITER = 200
DEFAULT_TOL = 1e-4

Record = dict[str, float]


def has_stalled(values: list[float], patience: int, least_gain: float) -> bool:
    """Whether the best of the last `patience` values gains less than this over the earlier best."""
    earlier, recent = values[:-patience], values[-patience:]
    return bool(earlier) and max(recent) - max(earlier) < least_gain


class Trainable(ABC):
    #: Iterations over which the best log-likelihood must stall before the run has converged.
    _patience = 10
    #: Otherwise a loader's batches are joined into one table.
    _batches_are_sequences = False
    #: Whether `_streamed` can ever be true.
    _may_stream = False

    #: Where `to` has put it. A model with a network works where that is.
    _device: torch.device | None = None

    def __init__(self) -> None:
        #: The figures of each iteration.
        self.history: list[Record] = []
        #: Whether the run stopped by itself.
        self.converged = False
        #: How many values the log-likelihood sums over. `begin` sets it.
        self.observed_count = 1

    @abstractmethod
    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        """Take one epoch of a data loader as the training data, and start or resume a run."""

    @abstractmethod
    def e_step(self) -> Any:
        """Infer the hidden quantities under the current parameters."""

    @abstractmethod
    def m_step(self, expectations: Any) -> Record:
        """Update the parameters. Returns this iteration's figures, `log_likelihood` among them."""

    def end(self) -> None:  # noqa: B027
        """Settle on the best state seen and let go of the training data."""

    @abstractmethod
    def score_batch(self, batch: Any) -> Record:
        """Mean errors of the current state on one held-out batch."""

    @abstractmethod
    def state_dict(self) -> Plain:
        """Everything learned, and the run in progress if any, as tensors and plain values."""

    @abstractmethod
    def load_state_dict(self, state: Plain) -> None: ...

    @abstractmethod
    def _contents(self) -> Plain:
        """What the model's file holds."""

    @abstractmethod
    def _resume(self, contents: Plain, device: torch.device) -> None:
        """Take over the run in a checkpoint, which must be that of a model like this one."""

    def iterate(self, tol: float = DEFAULT_TOL) -> Record:
        """Run one iteration and add it to `history`. `tol` is in nats per observed value."""
        return self._recorded(self.m_step(self.e_step()), tol)

    def _recorded(self, record: Record, tol: float) -> Record:
        previous = self.history[-1] if self.history else record
        record["log_likelihood_slope"] = record["log_likelihood"] - previous["log_likelihood"]
        self.history.append(record)
        values = [figures["log_likelihood"] for figures in self.history]
        self.converged = tol > 0 and self._stalled(values, tol * self.observed_count)
        return record

    def _stalled(self, values: list[float], least_gain: float) -> bool:
        return has_stalled(values, self._patience, least_gain)

    def _rolled_back(self) -> Record:
        """Report an iteration that gave no finite result. Returns the figures to repeat for it."""
        if not self.history:
            raise TorchemError(
                "The first iteration gave no finite result. Check that any module's outputs and "
                "gradients are finite at its starting weights, and any starting values."
            )
        warn(f"Iteration {len(self.history) + 1} diverged and was rolled back to the best state.")
        return dict(max(self.history, key=lambda figures: figures["log_likelihood"]))

    def _reads_order(self, batch: Any) -> bool:
        """Whether the order of the rows in such a batch stands for time."""
        return self._batches_are_sequences

    def _streamed(self, data: Data) -> bool:
        """Whether `begin` would read these data batch by batch. It then takes `[data]`."""
        return False

    def _score_all(self, batches: Sequence[Any]) -> Record:
        return self.score_batch(Batch.joined(batches)[: len(batches[0])])

    def _label(self) -> str:
        """What the progress bar says of the choices that the model made for itself."""
        return ""
