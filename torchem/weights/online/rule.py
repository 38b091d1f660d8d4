"""What an adaptive rule may do to the filter. Its fields are all that it carries between rows."""

from dataclasses import dataclass
from typing import ClassVar, Self

from torch import Tensor

from torchem.weights.e_step.filter import Filter


@dataclass
class Rule:
    """Keeps Q and R as they are. Subclasses adapt them."""

    #: The value of `adapt` that chooses it.
    form: ClassVar = "fixed"

    @classmethod
    def start(cls, state: Filter, rows_before: int) -> Self:
        """Take over a filter that has learned this many rows."""
        return cls()

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        """Learn from one whitened row, `step` after the last one learned. `seen` marks entries."""
        state.absorb(G, e)

    def restart(self, state: Filter) -> None:
        """Forget any rows in hand: they have been learned again in another way."""
