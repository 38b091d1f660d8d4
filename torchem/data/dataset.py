"""What every data source hands to training and reporting."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor


class Rows(NamedTuple):
    """Rows in float64. NaN in `y` is a missing target; dates are days since 1970."""

    x: Float[Tensor, "rows ..."]
    y: Float[Tensor, "rows outputs"]
    times: Float[Tensor, " rows"] | None = None


@dataclass(frozen=True)
class Dataset:
    """Training rows, test rows, and what their columns are called."""

    name: str
    train: Rows
    test: Rows | None
    input_names: list[str]
    target_names: list[str]
    #: The rows follow one another in time, so the weights may drift.
    is_series: bool = False
    #: The times are dates.
    dates: bool = False
    #: The target is 0 or 1, and is fitted by a linear output.
    classes: bool = False
