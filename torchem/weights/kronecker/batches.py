"""The user's batches in standard units, and what one pass over them tells before any training."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed

from torchem.data.arrays import (
    as_inputs,
    as_targets,
    as_times,
    as_weights,
)
from torchem.data.batches import Batch, Data, Inputs, mapped, tensors_of
from torchem.data.labels import distinct_labels
from torchem.data.rows import signatures
from torchem.errors import TorchemError
from torchem.numerics.devices import working_device
from torchem.numerics.statistics import Scaling
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.likelihoods.base import ObservationModel, Outputs, RowLikelihood
from torchem.weights.method import check_first_rows
from torchem.weights.scaling.units import Units
from torchem.weights.specification import Specification

#: The units come from about this many rows, and from no more numbers than this.
SAMPLE_ROWS, SAMPLE_NUMBERS = 4096, 2**22


class Standard(NamedTuple):
    """A batch in standard units."""

    x: Inputs
    y: Outputs
    weights: Tensor | None

    @classmethod
    def of(cls, batch: Batch, units: Units) -> "Standard":
        if batch.y is None:
            raise TorchemError("A batch has no targets. Give (x, y), or a mapping with 'labels'.")
        labels, rows = units.layout.labels, batch.rows
        y = as_targets(labels.encode(batch.y) if labels else batch.y, rows)
        weights = as_weights(batch.weights, rows)
        weights = None if weights is None else weights.to(units.device) / units.weight
        return cls(standard_inputs(batch.x, units), units.y(y.to(units.device)), weights)

    def likelihood(self, likelihood: ObservationModel, R: Tensor) -> RowLikelihood:
        return RowLikelihood(likelihood, self.y, R, self.weights)

    @property
    def counts(self) -> Tensor:
        """How many observations each row stands for."""
        observed = ~self.y.isnan().all(1)
        return observed.double() if self.weights is None else observed * self.weights


def standard_inputs(x: Inputs, units: Units) -> Inputs:
    if not isinstance(x, Tensor):
        return x
    if units.inputs is not None:
        return units.x(x)
    return x[:, None] if x.ndim == 1 and x.is_floating_point() and units.input_shape == (1,) else x


class Survey(NamedTuple):
    """Of all the rows, in every process."""

    rows: int
    #: Those with a target, and the sum of their sample weights.
    observed: int
    weight: float
    last_time: float | None
    labels: list[Any]
    #: A checksum of the targets that heeds no order. The inputs may be augmented anew in each pass.
    checksum: float
    #: Evenly spread pieces of batches.
    sample: list[Batch]

    @classmethod
    def of(cls, data: Data, has_labels: bool) -> "Survey":
        """Refuses bad rows, before the network has changed."""
        with data.naming_bad_rows():
            own = cls._of_own_rows(data, has_labels)
        return own._with_others() if data.is_shared else own

    @classmethod
    def _of_own_rows(cls, data: Data, has_labels: bool) -> "Survey":
        rows, observed, weight, last, labels, checksum, sample = 0, 0, 0.0, None, set(), 0.0, []
        stride = 1
        for at, batch in enumerate(data):
            for part in tensors_of(batch.x):
                as_inputs(part)
            if batch.y is None:
                raise TorchemError(
                    "A batch has no targets. Give (x, y), or a mapping with 'labels'."
                )
            is_numbers = isinstance(batch.y, Tensor) or not has_labels
            y = as_targets(batch.y, batch.rows).cpu() if is_numbers else torch.zeros(batch.rows)
            labels |= {*distinct_labels(batch.y)} if has_labels else set()
            seen, weights = ~y.isnan().reshape(len(y), -1).all(1), as_weights(batch.weights, len(y))
            rows, observed = rows + len(y), observed + int(seen.sum())
            weight += float(seen.sum() if weights is None else weights.cpu() @ seen.double())
            checksum += float(signatures(y).sum())
            if (times := as_times(batch.times, len(y))) is not None:
                last = max(float(times.max()), -math.inf if last is None else last)
            if at % stride == 0:
                sample.append(
                    batch._replace(
                        x=mapped(Tensor.clone, batch.x),
                        y=batch.y.clone() if isinstance(batch.y, Tensor) else batch.y,
                    )
                )
            numbers = sum(part.numel() for one in sample for part in tensors_of(one.x))
            if len(sample) > 1 and (
                numbers > SAMPLE_NUMBERS or sum(one.rows for one in sample) > SAMPLE_ROWS
            ):
                sample, stride = sample[::2], 2 * stride
        return cls(rows, observed, weight, last, [*labels], checksum, sample)

    def _with_others(self) -> "Survey":
        each: list[Any] = [None] * distributed.get_world_size()
        distributed.all_gather_object(each, self)
        rows, observed, weight, times, labels, checksum, sample = zip(*each, strict=True)
        last = None if self.last_time is None else max(times)
        return Survey(
            sum(rows),
            sum(observed),
            sum(weight),
            last,
            [*chain(*labels)],
            sum(checksum),
            [*chain(*sample)],
        )

    @property
    def fingerprint(self) -> list[float]:
        return [self.rows, self.checksum]

    def units(self, spec: Specification, network: LayeredNetwork) -> Units:
        """Also checks that the network and the likelihood suit these rows."""
        if not self.weight:
            raise TorchemError("No row has a target and a sample_weight above zero.")
        first, likelihood, device = self.sample[0], spec.likelihood, working_device(network.device)
        x = first.x
        x = x[:, None] if isinstance(x, Tensor) and x.ndim == 1 and x.is_floating_point() else x
        with torch.no_grad(), network.mode():
            outputs = network(mapped(lambda part: part[:2], x)).shape[1]
        if labels := spec.labels_in(self.labels, outputs):
            labels.encode(self.labels)
        pieces = [
            as_targets(labels.encode(one.y) if labels else one.y, one.rows) for one in self.sample
        ]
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
        shape = tuple(x.shape[1:]) if isinstance(x, Tensor) else ()
        return units._replace(input_shape=shape, weight=self.weight / self.observed)


def joined_sample(sample: list[Standard], units: Units) -> tuple[Inputs, Tensor]:
    """The inputs and the targets in the user's units, of the batches shaped like the first."""
    shapes = [[part.shape[1:] for part in tensors_of(batch.x)] for batch in sample]
    alike = [batch for batch, own in zip(sample, shapes, strict=True) if own == shapes[0]]
    parts = map(torch.cat, zip(*(tensors_of(batch.x) for batch in alike), strict=True))
    y = torch.cat([batch.y for batch in alike])
    return mapped(lambda _: next(parts), alike[0].x), units.targets.undo(y)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """For shuffling and dropout, so that a resumed run repeats them. The user's generator stays."""
    devices = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=devices):
        torch.default_generator.manual_seed(seed)
        for one in devices:
            torch.cuda.default_generators[one.index or 0].manual_seed(seed)
        yield


def summed(tensors: list[Tensor], is_shared: bool) -> list[Tensor]:
    """Over all processes, in one message."""
    if not is_shared:
        return tensors
    flat = torch.cat([one.flatten() for one in tensors])
    distributed.all_reduce(flat)
    return [
        part.view_as(one).to(one)
        for part, one in zip(flat.split([one.numel() for one in tensors]), tensors)
    ]


def at_least(steps: int, data: Data, rows: int) -> Iterator[tuple[float, Batch]]:
    """Whole passes with this many batches in all, each with the share that is done before it."""
    length = data.length or max(1, round(rows / data.first.rows))
    passes = math.ceil(steps / length)
    for done in range(passes):
        for at, batch in enumerate(data):
            yield (done + min(at / length, 1)) / passes, batch
