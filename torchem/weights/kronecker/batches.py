"""The user's batches in standard units, and what one pass over them tells before any training."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, distributed
from torch.utils._pytree import tree_map_only

from torchem.data.arrays import as_tensor, as_times
from torchem.data.batches import Data
from torchem.data.labels import (
    IGNORED,
    Label,
    Labels,
    Layout,
    Positions,
    channels_last,
    distinct_labels,
)
from torchem.data.rows import Batch, Rows, signatures
from torchem.data.trees import Inputs, Joined, mapped, rows_of, takes_gaps, tensors_of
from torchem.errors import TorchemError
from torchem.numerics.devices import working_device
from torchem.numerics.statistics import Scaling
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.method import check_first_rows
from torchem.weights.scaling.trial import called
from torchem.weights.scaling.units import Units
from torchem.weights.specification import Specification

#: The units come from about this many rows, and from no more numbers than this.
SAMPLE_ROWS, SAMPLE_NUMBERS = 4096, 2**22


def standard(batch: Batch, units: Units) -> Rows:
    """In standard units. A `Survey` has checked the batch: to do so again would wait for a GPU."""
    labels, weights = units.layout.labels, None
    y = labels.encode(batch.y, is_checked=True) if labels else as_tensor(batch.y, "y")
    if batch.weights is not None:
        weights = as_tensor(batch.weights, "sample_weight").to(units.device).double()
        weights = weights.flatten().expand(len(y)) / units.weight
    x, y = standard_inputs(batch.x, units), y.to(units.device)
    if not units.positions:
        return Rows(x, units.y(y), None, weights)
    rows = _by_position(Rows(x, y, None, weights), units.positions)
    if labels and labels.exclusive:  # A vocabulary's indicators are large.
        return rows._replace(y=labels.indicators(rows.y.to(units.layout.dtype)))
    return rows._replace(y=units.y(rows.y))


def _by_position(rows: Rows, positions: Positions) -> Rows:
    """Each position has its targets and its row's weight. x keeps whole rows."""
    y = positions.aligned(rows.y.double()).flatten(0, -2)
    each = len(y) // len(rows.y)
    return rows._replace(
        y=y, weights=None if rows.weights is None else rows.weights.repeat_interleave(each)
    )


def standard_inputs(x: Inputs, units: Units) -> Inputs:
    if not isinstance(x, Tensor):
        # The parts of a joined batch can be equally long by chance.
        return Joined.of(x, rows_of(x)) if units.is_joined and not isinstance(x, Joined) else x
    if units.inputs is not None:
        return units.x(x)
    return x[:, None] if x.ndim == 1 and x.is_floating_point() and units.input_shape == (1,) else x


class Survey(NamedTuple):
    """Of all the rows, in every process."""

    rows: int = 0
    #: The filter's rows: the same, or their positions.
    size: int = 0
    #: Those of them with a target, and the sum of their sample weights.
    observed: int = 0
    weight: float = 0.0
    last_time: float | None = None
    labels: frozenset[Label] = frozenset()
    #: A checksum of the targets that heeds no order. The inputs may be augmented anew in each pass.
    checksum: float = 0.0
    #: Evenly spread pieces of batches.
    sample: tuple[Batch, ...] = ()

    @classmethod
    def of(cls, data: Data, spec: Specification, positions: Positions | None) -> "Survey":
        """Refuses bad rows, before the network has changed."""
        total, sample, stride = cls(), list[Batch](), 1
        with data.naming_bad_rows():
            for at, batch in enumerate(data):
                total = total._plus(cls._of_batch(batch, spec, positions))
                if at % stride == 0:
                    sample.append(Batch(*tree_map_only(Tensor, Tensor.clone, tuple(batch))))
                numbers = sum(part.numel() for kept in sample for part in tensors_of(kept.x))
                is_large = (
                    numbers > SAMPLE_NUMBERS or sum(kept.rows for kept in sample) > SAMPLE_ROWS
                )
                if is_large and len(sample) > 1:
                    sample, stride = sample[::2], 2 * stride
        return reduce(cls._plus, data.gathered(total._replace(sample=tuple(sample))))

    @classmethod
    def _of_batch(cls, batch: Batch, spec: Specification, positions: Positions | None) -> "Survey":
        has_labels, is_exclusive = spec.likelihood.has_labels, spec.likelihood.is_exclusive
        # Several columns of classes hold indicators or probabilities, and name no class.
        is_soft = is_exclusive and not positions and math.prod(np.shape(batch.targets)[1:]) > 1
        labels = distinct_labels(batch.targets) if has_labels and not is_soft else []
        is_numbers = isinstance(batch.targets, Tensor) or not has_labels or positions
        rows = batch._replace(y=batch.y if is_numbers else torch.zeros(batch.rows)).checked(
            gaps=takes_gaps(spec.network)
        )
        rows = rows._replace(x=None).to(torch.device("cpu"))  # type: ignore[arg-type]
        checksum = float(signatures(rows.y).sum())
        if IGNORED in labels:
            rows = rows._replace(y=rows.y.double().where(rows.y != IGNORED, math.nan))
        if positions:
            rows = _by_position(rows, positions)
        return cls(
            rows=batch.rows,
            size=len(rows.y),
            observed=int(rows.has_target.sum()),
            weight=float(rows.counts.sum()),
            last_time=None if rows.times is None else float(rows.times.max()),
            labels=frozenset(labels),
            checksum=checksum,
        )

    def _plus(self, other: "Survey") -> "Survey":
        times = [time for time in (self.last_time, other.last_time) if time is not None]
        return Survey(
            self.rows + other.rows,
            self.size + other.size,
            self.observed + other.observed,
            self.weight + other.weight,
            max(times, default=None),
            self.labels | other.labels,
            self.checksum + other.checksum,
            self.sample + other.sample,
        )

    @property
    def fingerprint(self) -> list[float]:
        return [self.rows, self.checksum]

    def units(
        self, spec: Specification, network: LayeredNetwork, positions: Positions | None
    ) -> Units:
        """Also checks that the network and the likelihood suit these rows."""
        if not self.weight:
            raise TorchemError("No row has a target and a sample_weight above zero.")
        first, likelihood, device = self.sample[0], spec.likelihood, working_device(network.device)
        x = first.x
        x = x[:, None] if isinstance(x, Tensor) and x.ndim == 1 and x.is_floating_point() else x
        with torch.no_grad(), network.mode():
            example = called(
                network.module, mapped(lambda part: part[:2], x), network.device, network.dtype
            )
        shape = tuple(x.shape[1:]) if isinstance(x, Tensor) else ()
        is_joined = any(isinstance(batch.x, Joined) for batch in self.sample)
        if positions:
            units = self._of_positions(spec, positions, example)
            return units._replace(input_shape=shape, is_joined=is_joined)
        outputs = example.numel() // min(2, first.rows)
        if labels := spec.labels_in([*self.labels] or [0], outputs):
            labels.encode([*self.labels] or labels.classes)
        pieces = [batch.checked(labels, gaps=True).y for batch in self.sample]
        if len({piece.shape[1:] for piece in pieces}) > 1:
            raise TorchemError("The targets of a row must have one shape in every batch.")
        y = torch.cat(pieces).to(device)
        check_first_rows([batch.x for batch in self.sample], y, self.observed * y[0].numel())
        if y[0].numel() != outputs and not likelihood.takes_more_outputs:
            raise TorchemError(
                f"For each row the network has {outputs} outputs, but the targets have shape "
                f"{tuple(y.shape[1:])}."
            )
        likelihood.check(y, outputs)
        times = as_times(first.times, first.rows)
        units = spec.units_of(x, y, None if times is None else times.sort().values, labels)
        if outputs != units.width:
            units = units._replace(targets=Scaling.none(y.new_empty(1, outputs)))
        weight = self.weight / self.observed
        return units._replace(input_shape=shape, weight=weight, is_joined=is_joined)

    def _of_positions(self, spec: Specification, positions: Positions, example: Tensor) -> Units:
        """Classes share one unit, and so one entry of R: a vocabulary's would not fit."""
        count, device = channels_last(example, positions.axis).shape[-1], example.device
        if positions.has_classes:
            labels: Labels | None = Labels([*range(count)], True, True)
            if spec.settings.classes not in (None, [*range(count)]):
                raise TorchemError(
                    "The classes of tokens or pixels are numbered. Leave classes out."
                )
        else:
            labels = spec.labels_in([*self.labels] or [0], count)
        if labels:
            labels.encode([*self.labels])
        pieces = [_by_position(batch.checked(labels), positions).y for batch in self.sample]
        y = torch.cat(pieces).to(working_device(device))
        spec.likelihood.check(y, count)
        dtype = torch.promote_types(example.dtype, torch.float32)
        layout = Layout((count,), dtype, labels, positions)
        units = spec.units_of((), y, None, labels)
        return units._replace(layout=layout, weight=self.weight / self.observed)


def in_coordinates(
    spec: Specification, sample: Sequence[Batch], units: Units
) -> tuple[Units, Tensor, bool]:
    """As the specification's, on the batches that are shaped like the first."""
    shapes = [[part.shape[1:] for part in tensors_of(batch.x)] for batch in sample]
    alike = [batch for batch, shape in zip(sample, shapes, strict=True) if shape == shapes[0]]
    alike = alike[:1] if units.is_joined else alike
    inputs = [standard_inputs(batch.x, units) for batch in alike]
    parts = map(torch.cat, zip(*map(tensors_of, inputs), strict=True))
    x = mapped(lambda _: next(parts), inputs[0])
    weights, positions = spec.placed_weights(x).to(units.device), units.positions
    if positions is None:
        y = units.targets.undo(torch.cat([standard(batch, units).y for batch in alike]))
        return spec.in_coordinates(units, weights, x, y, in_batches=True)
    # The search for units takes a row's outputs side by side, each in its channel's units.
    y = weights.new_full((rows_of(x), 1), math.nan)
    channels = torch.zeros(1, dtype=torch.long, device=units.device)
    if not positions.has_classes:
        y = torch.cat([batch.checked(units.layout.labels).y for batch in alike]).to(weights)
        numbers = torch.arange(units.width, device=units.device).expand_as(positions.aligned(y[:1]))
        y, channels = y.flatten(1), positions.shown(numbers).flatten()
    spread = units._replace(targets=Scaling(*(part[channels] for part in units.targets)))
    spread, weights, works = spec.in_coordinates(spread, weights, x, y, in_batches=True)
    assert spread.coordinates is not None
    firsts = (channels == channels.unique()[:, None]).int().argmax(1)
    targets, outputs = (
        Scaling(*(part[firsts] for part in one))
        for one in (spread.targets, spread.coordinates.outputs)
    )
    coordinates = spread.coordinates._replace(outputs=outputs, channel_axis=positions.axis)
    return spread._replace(targets=targets, coordinates=coordinates), weights, works


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """For shuffling and dropout, so that a resumed run repeats them. The user's generator stays."""
    devices = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=devices):
        torch.default_generator.manual_seed(seed)
        for gpu in devices:
            torch.cuda.default_generators[gpu.index or 0].manual_seed(seed)
        yield


def summed(tensors: list[Tensor], is_shared: bool) -> list[Tensor]:
    """Over all processes, in one message."""
    if not is_shared:
        return tensors
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    distributed.all_reduce(flat)
    return [
        part.view_as(tensor).to(tensor)
        for part, tensor in zip(flat.split([tensor.numel() for tensor in tensors]), tensors)
    ]


def at_least(steps: int, data: Data, rows: int) -> Iterator[tuple[float, Batch]]:
    """Whole passes with this many batches in all, each with the share that is done before it."""
    length = data.length or max(1, round(rows / data.first.rows))
    passes = math.ceil(steps / length)
    for done in range(passes):
        for at, batch in enumerate(data):
            yield (done + min(at / length, 1)) / passes, batch
