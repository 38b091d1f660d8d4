"""The interface through which one loop trains every model family.

A run is `begin`, then `iterate` until `converged` or the iterations run out, then `end`.
Loading a `state_dict` taken between two iterations makes the next `begin` carry that run on.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import nn

from torchem.errors import TorchemError, TorchemWarning

DEFAULT_MAX_ITER = 200
DEFAULT_TOL = 1e-4

Record = dict[str, float]


class EMModel(ABC):
    """A model trained by expectation-maximisation."""

    #: Iterations over which the best log-likelihood must stall before the run has converged.
    _patience = 10

    def __init__(self) -> None:
        self.history: list[Record] = []
        self.converged = False

    @abstractmethod
    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        """Take one epoch of a data loader as the training data, and start or resume a run."""

    @abstractmethod
    def e_step(self) -> Any:
        """Infer the hidden quantities under the current parameters."""

    @abstractmethod
    def m_step(self, expectations: Any) -> Record:
        """Update the parameters. Returns this iteration's figures, `log_likelihood` among them."""

    @abstractmethod
    def end(self) -> None:
        """Settle on the best state seen and let go of the training data."""

    @abstractmethod
    def score_batch(self, batch: Any) -> Record:
        """Mean errors of the current state on one held-out batch."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Everything learned, and the run in progress if any, as tensors and plain values."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The inverse of `state_dict`."""

    @abstractmethod
    def _observed_count(self) -> int:
        """How many observed values the log-likelihood sums over."""

    @classmethod
    def _rebuilt(cls, network: nn.Module | None, settings: dict[str, Any]) -> Self:
        """An untrained model like the one that was saved."""
        build: Any = cls
        return build(**settings) if network is None else build(network, **settings)

    def _fit(self, batch: Any, max_iter: int, tol: float, progress: bool) -> None:
        """A new run on one batch that holds all the data."""
        from torchem.training.fit import fit  # Lightning takes seconds to import.

        earlier = dict(vars(self))
        self._forget_run()
        try:
            fit(self, batch, max_iter, tol, progress)
        except TorchemError:
            vars(self).update(earlier)  # A refused call must not cost the earlier fit.
            raise

    def _rolled_back(self) -> Record:
        """Report an iteration that gave no finite result. Returns the figures to repeat for it."""
        if not self.history:
            raise TorchemError(
                "The first iteration gave no finite result. Check that any module's outputs and "
                "gradients are finite at its starting weights, and any starting values."
            )
        warnings.warn(
            f"Iteration {len(self.history) + 1} diverged and was rolled back to the best state.",
            TorchemWarning,
            stacklevel=2,
        )
        return dict(max(self.history, key=lambda figures: figures["log_likelihood"]))

    def _name_columns(self, inputs: list[str], targets: list[str]) -> None:  # noqa: B027
        """For a model that was fitted on bare arrays: match later data frames by these names."""

    def _forget_run(self) -> None:  # noqa: B027
        """Drop any run in progress, so that the next `begin` starts anew."""

    def _label(self) -> str:
        """What the progress bar says of the choices that the model made for itself."""
        return ""

    def iterate(self, tol: float = DEFAULT_TOL) -> Record:
        """Run one iteration and add it to `history`. `tol` is in nats per observed value."""
        record = self.m_step(self.e_step())
        previous = self.history[-1] if self.history else record
        record["log_likelihood_slope"] = record["log_likelihood"] - previous["log_likelihood"]
        self.history.append(record)
        self.converged = tol > 0 and self._stalled(tol * self._observed_count())
        return record

    def _stalled(self, least_gain: float, since: int = 0) -> bool:
        values = [record["log_likelihood"] for record in self.history[since:]]
        earlier, recent = values[: -self._patience], values[-self._patience :]
        return bool(earlier) and max(recent) - max(earlier) < least_gain
