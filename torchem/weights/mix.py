"""A new mix of the classes is no drift of the weights.

Where only the classes' shares change, from π to π′, the logits gain b = log(π′/π) (Prentice and
Pyke 1979). `update` then learns under these offsets, and predictions go on without them. The
latest rows must gain clearly by the new mix, Σ b_y, and neither part of that may speak against it:

    the inputs', Σ log Σ_k p_k(x) exp(b_k), is negative where only the labels have drifted;
    the labels', which is the rest, is negative where only the inputs have moved.

A mix can change again at once, so the latest rows compete with a count begun afresh (Page 1954).
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

#: What is left of a row after each later one, and a clear gain in nats, beyond one a class.
MEMORY, CLEARLY = 0.98, 2.0
#: The lead, in nats, with which a fresh count takes the place of the latest rows: more than one
#: stray row can give it.
OVERTAKES = 4.5
#: A class's usual share is still being learned until it has had this many rows.
FEWEST = 30


class Mix(NamedTuple):
    """Each yes-or-no target is a choice between two classes."""

    #: The rows of each class: under the usual mix, and lately.
    usual: Float[Tensor, "targets classes"]
    recent: Float[Tensor, "targets classes"]
    #: The two parts of the gain.
    evidence: Float[Tensor, "2 targets"]
    #: The rows since the fresh count was last behind, and how much better it has foreseen them.
    fresh: Float[Tensor, "targets classes"]
    lead: Float[Tensor, "targets 1"]

    @classmethod
    def of(cls, y: Tensor, weights: Tensor | None, exclusive: bool) -> "Mix":
        counts = _by_class(y, exclusive, weights).sum(0)
        none = torch.zeros_like(counts)
        return cls(counts + 0.5, none, counts.new_zeros(2, len(counts)), none, none[:, :1])

    def after(self, y: Tensor, probs: Tensor, weights: Tensor | None, exclusive: bool) -> "Mix":
        """`probs` are the model's for these rows, before it learns them."""
        labels = _by_class(y, exclusive, weights)
        counts, kept = labels.sum(0), MEMORY ** labels.sum((0, 2))
        lead = self.lead + self._foreseen(counts, self.fresh) - self._foreseen(counts, self.recent)
        fresh, is_racing = self.fresh + counts, (lead > 0) & (lead < OVERTAKES)
        recent = torch.where(lead < OVERTAKES, kept[:, None] * self.recent + counts, fresh)
        mix = self._replace(recent=recent, fresh=fresh * is_racing, lead=lead * is_racing)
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

    def _foreseen(self, counts: Tensor, earlier: Tensor) -> Float[Tensor, "targets 1"]:
        """Their log probability, under a Dirichlet of the earlier counts and one usual row."""
        alpha = earlier + self._shares
        each = ((alpha + counts).lgamma() - alpha.lgamma()).sum(1)
        return (each + alpha.sum(1).lgamma() - (alpha + counts).sum(1).lgamma())[:, None]

    @property
    def _shares(self) -> Tensor:
        return self.usual / self.usual.sum(1, keepdim=True)

    @property
    def _log_ratios(self) -> Tensor:
        return ((self.recent / self._shares + 1) / (self.recent.sum(1, keepdim=True) + 1)).log()


def _by_class(
    y: Tensor, exclusive: bool, weights: Tensor | None = None
) -> Float[Tensor, "rows targets classes"]:
    y = y.reshape(len(y), -1).double()
    y = (y[:, None] if exclusive else torch.stack([1 - y, y], 2)).nan_to_num()
    return y if weights is None else y * weights[:, None, None]
