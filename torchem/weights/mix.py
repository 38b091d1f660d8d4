"""A new mix of the classes is no drift of the weights.

Where only the classes' shares change, from π to π′, the logits gain b = log(π′/π) (Prentice and
Pyke 1979). `update` then learns under these offsets, and predictions go on without them. The
latest rows must gain clearly by the new mix, Σ b_y, and neither part of that may speak against it:

    the inputs', Σ log Σ_k p_k(x) exp(b_k), is negative where only the labels have drifted;
    the labels', which is the rest, is negative where only the inputs have moved.

A mix can change again at once, so the latest rows compete with a count begun afresh (Page 1954).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.compiling import Array, array, compiled, entry_point, require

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
        y = y.reshape(len(y), -1).double()
        y = (y[:, None] if exclusive else torch.stack([1 - y, y], 2)).nan_to_num().cpu()
        counts = (y if weights is None else y * weights.cpu()[:, None, None]).sum(0)
        none = torch.zeros_like(counts)
        return cls(counts + 0.5, none, counts.new_zeros(2, len(counts)), none, none[:, :1])


#: Those of a `Mix`, and then the offsets of the latest row's logits: zero under the usual mix.
MIX = "t k", "t k", "2 t", "t k", "t 1", "c"
NO_MIX = tuple(np.empty((0,) * len(shape.split())) for shape in MIX)


def arrays_of(mix: Mix | None, outputs: int) -> tuple[Array, ...]:
    """A copy."""
    return NO_MIX if mix is None else (*(array(part).copy() for part in mix), np.zeros(outputs))


@entry_point(mix=MIX, y="c", probs="c")
def count(mix: tuple[Array, ...], y: Array, probs: Array, weight: float, exclusive: bool) -> None:
    """One row, in place. `probs` are the model's for it, before it is learned."""
    usual, recent, evidence, fresh, lead, offsets = mix
    targets, classes = usual.shape
    require(len(y) == targets * classes if exclusive else len(y) == targets and classes == 2)
    counts, b = np.empty(classes), np.empty(classes)
    for t in range(targets):
        for k in range(classes):
            share = y[k] if exclusive else y[t] if k else 1 - y[t]
            counts[k] = 0.0 if np.isnan(share) else weight * share
        rows, usual_rows = total(counts), total(usual[t])
        ahead = lead[t, 0] + _foreseen(counts, fresh[t], usual[t])
        ahead -= _foreseen(counts, recent[t], usual[t])
        kept, is_racing = MEMORY**rows, 0 < ahead < OVERTAKES
        lead[t, 0] = ahead * is_racing
        for k in range(classes):
            recent[t, k] = counts[k] + (kept * recent[t, k] if ahead < OVERTAKES else fresh[t, k])
            fresh[t, k] = (fresh[t, k] + counts[k]) * is_racing
        recent_rows, expected, gain = total(recent[t]), 0.0, 0.0
        for k in range(classes):
            ratio = (recent[t, k] * usual_rows / usual[t, k] + 1) / (recent_rows + 1)
            b[k] = math.log(ratio)
            expected += ratio * (probs[k] if exclusive else probs[t] if k else 1 - probs[t])
            gain += counts[k] * b[k]
        of_inputs = evidence[0, t] = kept * evidence[0, t] + rows * math.log(expected)
        of_labels = evidence[1, t] = kept * evidence[1, t] + gain - rows * math.log(expected)
        is_new = of_inputs + of_labels > CLEARLY + classes
        is_new = is_new and of_inputs > 0 and of_labels > -CLEARLY
        for k in range(classes):
            usual[t, k] += counts[k] * (not is_new or usual[t, k] < FEWEST)
            offsets[k if exclusive else t] = is_new * (b[k] if exclusive else b[1] - b[0])


@compiled
def _foreseen(counts: Array, earlier: Array, usual: Array) -> float:
    """Their log probability, under a Dirichlet of the earlier counts and one usual row."""
    size, usual_rows = total(earlier) + 1, total(usual)
    found = math.lgamma(size) - math.lgamma(size + total(counts))
    for k in range(len(counts)):
        if counts[k]:
            alpha = earlier[k] + usual[k] / usual_rows
            found += math.lgamma(alpha + counts[k]) - math.lgamma(alpha)
    return found


@compiled
def total(values: Array) -> float:
    found = 0.0
    for value in values:
        found += value
    return found
