"""Whether the data have moved so far since the fit that `update` no longer makes up for it."""

from typing import NamedTuple, Self

from torchem.core.prediction import Prediction
from torchem.data.dataset import Dataset
from torchem.numerics.statistics import ranges_of
from torchem.report.page import Section, moment
from torchem.report.scores import mse

#: An input is beyond its range once it has passed it by this share of its width.
MARGIN = 0.1
#: Too far: this share of the rows beyond a range, or errors this many times those expected.
MOST_BEYOND, MOST_ERROR = 0.2, 1.5
FEWEST_ROWS = 20


class Moved(NamedTuple):
    """Of the later half of the test rows."""

    since: str
    #: The root mean square of their errors, over that which the fit expects one step ahead.
    error: float
    #: The share that have an input beyond its range, and the input that most often is.
    beyond: float
    name: str

    @classmethod
    def of(cls, dataset: Dataset, followed: Prediction, expected: Prediction) -> Self | None:
        """From the test rows as `update` predicted them, and as the fit would one step ahead."""
        assert dataset.test is not None
        rows, order = dataset.test.in_time_order()
        later, y = order >= (half := len(order) // 2), dataset.test.y
        if (~y[later].isnan()).any(1).sum() < FEWEST_ROWS:
            return None
        ratios = mse(followed.mean[later], y[later]) / expected.std[later].square().nanmean(0)
        low, high = ranges_of(dataset.train.x.flatten(0, -2))
        x = rows.x[half:].reshape(len(order) - half, -1, len(low))[:, -1]
        are_beyond = (x - x.clamp(low, high)).abs() > MARGIN * (high - low)
        first = len(dataset.train.y) + half + 1 if rows.times is None else rows.times[half]
        return cls(
            moment(dataset, first),
            float(ratios.nan_to_num().max().sqrt()),
            float(are_beyond.any(1).double().mean()),
            dataset.input_names[int(are_beyond.sum(0).argmax())] if are_beyond.any() else "",
        )

    @property
    def is_far(self) -> bool:
        return self.error > MOST_ERROR or self.beyond > MOST_BEYOND

    def section(self) -> Section:
        beyond = f"{self.beyond:.0%} of those rows have an input beyond its training range"
        cause = (
            "the errors have grown"
            if self.error > MOST_ERROR
            else f"{self.name} has left its range"
        )
        return Section(
            "Should it be fitted again?",
            f"Yes: {cause}. Train on all the rows, with dataset.test_fraction=0."
            if self.is_far
            else "No: torchem update keeps up with the data.",
            [
                f"From {self.since} on, the errors are {self.error:.2f} times those that the fit "
                "led one to expect.",
                f"{beyond}, most often {self.name}." if self.name else f"{beyond}.",
            ],
            needs_attention=self.is_far,
        )
