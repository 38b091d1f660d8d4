"""A new mix of the classes is no drift of the weights.

Where only the classes' shares change, from π to π′, the logits gain b = log(π′/π) (Prentice and
Pyke 1979). `update` then learns under these offsets, and predictions go on without them. The
latest rows must gain clearly by the new mix, Σ b_y, and neither part of that may speak against it:

    the inputs', Σ log Σ_k p_k(x) exp(b_k), is negative where only the labels have drifted;
    the labels', which is the rest, is negative where only the inputs have moved.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

#: What is left of a row after each later one, and a clear gain in nats, beyond one a class.
MEMORY, CLEARLY = 0.98, 2.0
#: A class has gone if the log of its share has fallen this far. What its next row leaves of others.
GONE, RETURNED = -2.0, 0.3
#: A class's usual share is still being learned until it has had this many rows.
FEWEST = 30


class Mix(NamedTuple):
    """Each yes-or-no target is a choice between two classes."""

    #: The rows of each class: under the usual mix, and lately.
    usual: Float[Tensor, "targets classes"]
    recent: Float[Tensor, "targets classes"]
    #: The two parts of the gain.
    evidence: Float[Tensor, "2 targets"]

    @classmethod
    def of(cls, y: Tensor, weights: Tensor | None, exclusive: bool) -> "Mix":
        counts = _by_class(y, exclusive, weights).sum(0)
        return cls(counts + 0.5, 0 * counts, counts.new_zeros(2, len(counts)))

    def after(self, y: Tensor, probs: Tensor, weights: Tensor | None, exclusive: bool) -> "Mix":
        """`probs` are the model's for these rows, before it learns them."""
        labels = _by_class(y, exclusive, weights)
        counts, kept = labels.sum(0), MEMORY ** labels.sum((0, 2))
        # Rows of classes that had gone show that the mix has changed again.
        left = kept * RETURNED ** (counts * (self._log_ratios < GONE)).sum(1)
        mix = self._replace(recent=left[:, None] * self.recent + counts)
        b = mix._log_ratios
        of_inputs = (_by_class(probs, exclusive) * b.exp()).sum(2).log()
        of_inputs = (of_inputs * labels.sum(2)).sum(0)
        gains = torch.stack([of_inputs, (counts * b).sum(1) - of_inputs])
        mix = mix._replace(evidence=kept * self.evidence + gains)
        is_usual = ~mix._is_new[:, None] | (self.usual < FEWEST)
        return mix._replace(usual=self.usual + counts * is_usual)

    def offsets(self, exclusive: bool) -> Float[Tensor, " outputs"]:
        """Zero under the usual mix."""
        b = self._log_ratios * self._is_new[:, None]
        return b[0] if exclusive else b[:, 1] - b[:, 0]

    @property
    def _is_new(self) -> Tensor:
        of_inputs, of_labels = self.evidence
        is_clear = of_inputs + of_labels > CLEARLY + self.usual.shape[1]
        return is_clear & (of_inputs > 0) & (of_labels > -CLEARLY)

    @property
    def _log_ratios(self) -> Tensor:
        shares = self.usual / self.usual.sum(1, keepdim=True)
        return ((self.recent / shares + 1) / (self.recent.sum(1, keepdim=True) + 1)).log()


def _by_class(
    y: Tensor, exclusive: bool, weights: Tensor | None = None
) -> Float[Tensor, "rows targets classes"]:
    y = y.reshape(len(y), -1).double()
    y = (y[:, None] if exclusive else torch.stack([1 - y, y], 2)).nan_to_num()
    return y if weights is None else y * weights[:, None, None]
