"""Values for which no member has a weight: new words, and constants beyond the `Edges`.

All new words of a category look alike, so the members can learn at best their mean. How far they
lie from it is learned here: `update` scores a ladder of extra variances on such rows, and moves up
to the likeliest rung. It never moves down, since the next word may be another.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchem.data.categories import OTHER
from torchem.data.schema import Schema
from torchem.numerics.statistics import ranges_of
from torchem.weights.committee.edges import CONSTANT_STD
from torchem.weights.committee.features import Inputs, Matrix, as_matrix
from torchem.weights.committee.imputation import HALF_LEARNED
from torchem.weights.profile import one_hot_runs

#: In the outputs' variances. The first rung adds nothing, and leads the others by these nats.
LADDER, LEAD = [0.0, *(3.0**power for power in range(-9, 11))], 2.0


class Unknowns(NamedTuple):
    """A kind of unknown is a new word in one category. The last kind is a constant that moves."""

    words: Float[Tensor, "columns categories"]
    #: NaN for a column that varied, or whose effect the `Edges` can learn.
    constants: Float[Tensor, " columns"]
    ladder: Float[Tensor, "rungs outputs"]
    #: Where each kind stands.
    rungs: Int[Tensor, " kinds"]
    #: The log-likelihood of the rows so far, and of the worst, which may be a gross error.
    totals: Float[Tensor, "kinds rungs"]
    worst: Float[Tensor, "kinds rungs"]

    @classmethod
    def of(cls, x: Matrix, inputs: Inputs, schema: Schema | None, variances: Tensor) -> "Unknowns":
        """From the training rows, and the variances of the targets or the logits."""
        (low, high), runs = ranges_of(x), _categories(x, schema)
        words = x.new_zeros(x.shape[1], len(runs))
        for at, columns in enumerate(runs):
            words[columns, at] = 1
        constants = low.where(low == high, torch.nan)
        constants[inputs.unrotated[inputs.edges.columns[inputs.edges.is_constant]]] = torch.nan
        # Nothing shows what a second word or a first move may do, unless, as in a sparse table,
        # many training rows were the only ones to have some column (Good 1953).
        lone = ((x != x.nanmedian(0).values) & ~x.isnan()).sum(0).eq(1).sum()
        shares = torch.cat([words.sum(0) == 1, HALF_LEARNED / (HALF_LEARNED + lone[None])])
        ladder = x.new_tensor(LADDER)
        rungs = torch.searchsorted(ladder, CONSTANT_STD**2 * shares.to(x), right=True) - 1
        totals = (LEAD * (ladder == 0)).to(x).repeat(len(rungs), 1)
        return cls(words, constants, ladder.outer(variances), rungs, totals, 0 * totals)

    def marks(self, x: Tensor) -> Float[Tensor, "rows kinds"]:
        """Of raw rows. A gap is no new value."""
        x = as_matrix(x)
        is_new = (x != 0).to(x.dtype) @ self.words == 0
        has_moved = self._moves(x).to(x.dtype).sum(1, keepdim=True) > 0
        return torch.cat([is_new, has_moved], 1).to(x.dtype)

    def _moves(self, x: Matrix) -> Tensor:
        """By more than single precision's rounding."""
        return (x - self.constants).abs() > 1e-6 * self.constants.abs()

    def handed_over(self, inputs: Inputs, x: Tensor, bounds: Tensor) -> tuple["Unknowns", Inputs]:
        """Constants that move in x take the `Edges` of any that never have, as `bounds` show."""
        edges, x = inputs.edges, as_matrix(x)
        is_still = bounds[0] == bounds[1]
        moved = (self._moves(x).any(0) & bounds[0].isfinite()).nonzero()[:, 0]
        if not len(moved):
            return self, inputs
        is_still &= ((x == bounds[0]) | x.isnan()).all(0)
        places = edges.is_constant.nonzero()[:, 0]
        places = places[is_still[inputs.unrotated[edges.columns[places]]]][: len(moved)]
        if not len(places):
            return self, inputs
        moved, constants = moved[: len(places)], self.constants.clone()
        constants[inputs.unrotated[edges.columns[places]]] = edges.low[places]
        constants[moved] = torch.nan
        columns = torch.searchsorted(inputs.unrotated, moved)
        edges = edges.handed(places, columns, self.constants[moved])
        return self._replace(constants=constants), inputs._replace(edges=edges)

    def variance(self, x: Tensor) -> Float[Tensor, "rows outputs"]:
        return self.marks(x) @ self.ladder[self.rungs]

    def after(self, x: Tensor, log_probs: Callable[[Tensor], Tensor]) -> "Unknowns":
        """`log_probs` gives each row's log-likelihood, were this variance added to it."""
        scores = torch.stack([log_probs(rung.expand(len(x), -1)) for rung in self.ladder], 1)
        scores = scores.nan_to_num(-1e6).clamp(min=-1e6)
        scores = self.marks(x)[..., None] * (scores - scores.amax(1, keepdim=True))[:, None]
        totals, worst = self.totals + scores.sum(0), self.worst.minimum(scores.amin(0))
        rungs = self.rungs.maximum((totals - worst).argmax(1))
        return self._replace(rungs=rungs, totals=totals, worst=worst)


def _categories(x: Matrix, schema: Schema | None) -> list[list[int]]:
    """The columns of each category's own words."""
    if schema is not None and schema.categories:
        places = [name for name, _ in schema.encoded]
        return [
            [places.index(name) + at for at, word in enumerate(words) if word != OTHER]
            for name, words in schema.categories.items()
            if words != [OTHER]
        ]
    # In an array, a word that training lacked is a column of zeros.
    empty = x.nan_to_num().eq(0).all(0).nonzero()[:, 0].tolist()
    return [[*range(run.start, run.stop), *empty] for run in one_hot_runs(x)]
