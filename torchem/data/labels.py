"""Class labels of any kind, and the indicator columns that stand for them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from torchem.errors import TorchemError, listed
from torchem.numerics.devices import off_apple

Label = str | int | float | bool
#: Among numbered classes it marks a missing label, as in torch and transformers.
IGNORED = -100


class Positions(NamedTuple):
    """Of a row that has a target for each token or pixel."""

    #: The axis of classes or channels in the outputs, and in the targets: 1, −1, or 0 for none.
    axis: int
    target_axis: int = 0
    #: Whether the targets are the numbers of exclusive classes.
    has_classes: bool = False
    #: Whether each position predicts the next one's label, as in a causal language model.
    is_shifted: bool = False

    def aligned(self, y: Tensor) -> Float[Tensor, "rows *positions channels"]:
        """What each position predicts, or NaN."""
        y = pad(y[:, 1:], (0, 1), value=math.nan) if self.is_shifted else y
        return channels_last(y, self.target_axis)

    def shown(self, values: Float[Tensor, "rows *positions channels"]) -> Tensor:
        """Shaped like the targets."""
        return values.movedim(-1, self.target_axis) if self.target_axis else values[..., 0]


def channels_last(values: Tensor, axis: int) -> Tensor:
    return values.movedim(axis, -1) if axis else values[..., None]


class Labels(NamedTuple):
    classes: list[Label]
    #: One output per class and one class per row; otherwise each output chooses between two.
    exclusive: bool
    #: Whether a row has many labels, which then stay numbers.
    by_position: bool = False

    @classmethod
    def of(cls, y: Any, outputs: int, exclusive: bool, given: Sequence[Label] | None) -> "Labels":
        """The classes of a network with this many outputs, from y unless they are given."""
        count = outputs if exclusive else 2
        if count < 2:
            raise TorchemError(
                "likelihood='categorical' needs one output for each class, and the network has "
                "one. For two classes and one output, use likelihood='bernoulli'."
            )
        classes = list(given) if given is not None else distinct_labels(y)
        if given is None and (_are_numbered(classes, count) or _are_soft(classes, exclusive, y)):
            truths = count == 2 and all(isinstance(label, bool) for label in classes)
            classes = [False, True] if truths else list(range(count))
        if len(classes) != count:
            wanted = f"the network has {count} outputs" if exclusive else "'bernoulli' takes 2"
            cure = "Name them all in classes=[...]."
            if len(classes) > count:
                cure = "Use likelihood='categorical', with one output for each class."
            raise TorchemError(
                f"There are {len(classes)} classes, {listed(classes)}, but {wanted}. {cure}"
            )
        return cls(classes, exclusive)

    @classmethod
    def seen(cls, y: Any, exclusive: bool, given: Sequence[Label] | None) -> "Labels":
        """The same before any network has told its size."""
        labels = given or distinct_labels(y)
        count = len(labels) - (IGNORED in labels and _are_numbered(labels, len(labels) - 1))
        width = _cells(y)[:1].size
        if exclusive and width > 1 and not given:
            count = width
        return cls.of(y, max(2, width, count), exclusive, given)

    @classmethod
    def found(cls, y: Any, given: Sequence[Label] | None) -> "Labels | None":
        """Text, truth values and declared categories are labels. Numbers are not, unless listed."""
        kind = getattr(getattr(y, "dtype", None), "kind", "O")
        if given is None and (kind in "fiu" or (isinstance(y, Tensor) and y.dtype != torch.bool)):
            return None
        seen = given or distinct_labels(y)
        worded = given or _is_declared(y) or any(isinstance(label, str | bool) for label in seen)
        return cls.seen(y, len(seen) > 2, given) if worded else None

    def encode(self, y: Any, is_checked: bool = False) -> Float[Tensor, "rows ..."]:
        """Ones and zeros, or soft labels, with NaN for a missing label. Positions keep numbers.

        A tensor that `is_checked` is not looked at again, which would wait for its device.
        """
        is_tensor = isinstance(y, Tensor) and y.ndim > 0 and len(y) > 0
        values: Any = off_apple(y).detach().double() if is_tensor else _cells(y)
        if self.exclusive and not self.by_position and math.prod(values.shape[1:]) > 1:
            return values if is_tensor and is_checked else self._checked_indicators(_cells(y))
        is_numbered = is_tensor and self._is_numbered
        if is_numbered:
            values = values.masked_fill(values == IGNORED, math.nan)
        if not (is_numbered and (is_checked or self._are_known(values))):
            values = self._numbers(_cells(y) if is_tensor else values)
        return self.indicators(values) if self.exclusive and not self.by_position else values

    def indicators(self, numbers: Tensor) -> Float[Tensor, "entries classes"]:
        numbers = numbers.reshape(-1, 1)
        return (numbers == torch.arange(len(self.classes), device=numbers.device)) + 0 * numbers

    @property
    def _is_numbered(self) -> bool:
        return self.classes == [*range(len(self.classes))]

    def _are_known(self, numbers: Tensor) -> bool:
        """Whether each is the number of a class, or is missing. A yes or no may be soft."""
        known = numbers.nan_to_num()
        return known.equal(
            (known.round() if self.exclusive else known).clamp(0, len(self.classes) - 1)
        )

    def _numbers(self, cells: np.ndarray) -> Tensor:
        """Each label's place among the classes."""
        places: dict[Any, float] = {label: place for place, label in enumerate(self.classes)}
        places[None] = np.nan
        if self._is_numbered:
            soft = [] if self.exclusive else [cell for cell in cells.flat if _is_probability(cell)]
            places |= {IGNORED: np.nan} | dict(zip(soft, soft))
        numbers = np.array([places.get(cell, -1) for cell in cells.flat], float).reshape(
            cells.shape
        )
        if len(unknown := np.argwhere(numbers < 0)):
            raise TorchemError(
                f"y has the label {cells[*unknown[0]]!r} at row {unknown[0, 0]}, but the model's "
                f"classes are {listed(self.classes)}."
            )
        return torch.from_numpy(numbers)

    def written(self, y: Any) -> np.ndarray:
        """Each target's most probable label, or None."""
        y = np.asarray(y)
        indices = y.argmax(1, keepdims=True) if self.exclusive else (y > 0.5).astype(int)
        known = ~np.isnan(y[:, : indices.shape[1]])
        return np.array([*self.classes, None], dtype=object)[np.where(known, indices, -1)]

    def for_model(self, y: Any) -> Any:
        """A model reads one column per class as it is, but a single column as labels."""
        return y if self.exclusive or self.classes == [0, 1] else self.written(y)

    def _checked_indicators(self, cells: np.ndarray) -> Tensor:
        if cells.shape[1:] == (len(self.classes),) and all(
            map(_is_probability, {*cells.flat} - {None})
        ):
            values = cells.astype(float)
            sums = values.sum(1, keepdims=True)
            if (np.isnan(sums) | (abs(sums - 1) < 0.01)).all():
                return torch.from_numpy(values / sums)
        raise TorchemError(
            f"y has shape {cells.shape}. Give one label per row, or {len(self.classes)} columns "
            "of probabilities that sum to 1 in each row."
        )


class Layout(NamedTuple):
    """How the user sees one row of targets."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    labels: Labels | None = None
    #: With them, `shape` is that of one position.
    positions: Positions | None = None

    def shown(self, values: Tensor) -> Tensor:
        if values.shape[1:] != self.shape:
            values = values.reshape(len(values), *self.shape)
        return values if values.dtype == self.dtype else values.to(self.dtype)


def _are_numbered(labels: Sequence[Label], count: int) -> bool:
    return all(label == IGNORED or label in range(count) for label in labels)


def _is_probability(label: Label | None) -> bool:
    return isinstance(label, int | float) and 0 <= label <= 1


def _are_soft(labels: Sequence[Label], exclusive: bool, y: Any) -> bool:
    """Exclusive classes then have a column each. Two values of a yes or no are its two classes."""
    is_shaped = math.prod(np.shape(y)[1:]) > 1 if exclusive else len(labels) > 2
    return is_shaped and all(map(_is_probability, labels))


def _is_declared(y: Any) -> bool:
    kinds = getattr(y, "dtypes", None) if getattr(y, "ndim", 1) == 2 else None
    kinds = [getattr(y, "dtype", getattr(y, "type", None))] if kinds is None else kinds
    return all(str(kind).startswith(("category", "dictionary")) for kind in kinds)


def checked_classes(classes: Any) -> list[Label]:
    labels = list(_cells(classes).flat)
    if None in labels or len(set(labels)) < max(2, len(labels)):
        raise TorchemError(f"classes must list two or more different labels; got {classes!r}.")
    return labels


def distinct_labels(y: Any) -> list[Label]:
    cells = _cells(off_apple(y).unique() if isinstance(y, Tensor) and y.numel() else y)
    return sorted(set(cells.flat) - {None}, key=lambda label: (isinstance(label, str), label))


def _cells(y: Any) -> np.ndarray:
    """Plain Python values, with None for a missing one."""
    if isinstance(y, Tensor):
        y = y.detach().cpu().tolist()
    elif isinstance(y, np.ma.MaskedArray):
        y = y.tolist()
    elif hasattr(y, "isna"):
        y = np.where(y.isna(), None, y.astype(object))
    cells = np.array(y, dtype=object)
    if cells.ndim == 0 or cells.size == 0:
        raise TorchemError(f"The labels are empty or have no rows: their shape is {cells.shape}.")
    with np.errstate(invalid="ignore"):  # Comparing NaN raises a flag that NumPy would report.
        return np.frompyfunc(_plain, 1, 1)(cells)


def _plain(cell: Any) -> Label | None:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, float):
        return None if cell != cell else int(cell) if cell.is_integer() else cell
    if cell is not None and not isinstance(cell, str | int):
        raise TorchemError(f"A label must be text, a number or a truth value; got {cell!r}.")
    return cell
