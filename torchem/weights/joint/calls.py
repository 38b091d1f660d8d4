"""The calls that give a model's whole posterior, and the module to ship."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchem.core.arguments import seed_of, suggesting
from torchem.core.prediction import Asked, Prediction, concatenated, seeded
from torchem.data import given
from torchem.data.arrays import as_inputs, as_times
from torchem.data.batches import (
    Data,
    Inputs,
    as_tree,
    is_loader,
    is_tree,
    mapped,
    rows_of,
    takes_one_argument,
    tensors_of,
)
from torchem.data.rows import joined
from torchem.errors import TorchemError
from torchem.family.model import EMModel
from torchem.numerics.devices import device_of, working_device
from torchem.weights.joint.posterior import JointPosterior
from torchem.weights.joint.predictor import Predictor
from torchem.weights.scaling.units import takes_indices

#: The most numbers of a loader's inputs that its prediction keeps, for joint draws.
MOST_KEPT = 2**26


@suggesting
class JointCalls(EMModel):
    network: nn.Module
    _takes_gaps: bool
    _predict: Callable[..., Prediction]

    @torch.inference_mode(False)
    def posterior(self, x: Any, times: Any = None) -> JointPosterior:
        """The joint Gaussian over the network's outputs at these rows, without the noise.

        Args:
            x: The inputs, as in `predict` but for a loader. A tensor may have batch dimensions in
                front of its rows, and gradients reach it.
            times: Each row's time, shaped (rows,). By default, one step after the last row learned.

        Returns:
            A posterior with `mean` and `variance`, shaped (..., rows, outputs), `covariance_matrix`
            and `rsample`. It stays as it is when the model learns on.
        """
        return self._posteriors()(x, times)

    def sample_function(self, seed: int | None = None) -> Callable[[Any], Tensor]:
        """One draw of the weights, as a function f: Thompson sampling plays the best x under it.

        Args:
            seed: It repeats the draw. By default, torch's random generator gives one.

        Returns:
            f(x), which takes what `posterior` takes, and is shaped like its mean. It gives the same
            at every call, also after the model has learned on.
        """
        seed = int(torch.randint(2**28, (), device="cpu")) if seed is None else seed_of(seed)
        return partial(_drawn, Predictor(self), seed)

    @torch.inference_mode(False)
    def export(self, example: Any = None) -> nn.Module:
        """What `predict` computes, as a module for `torch.export`, ONNX or `torch.save`.

        Args:
            example: Only for inputs in a tuple or a mapping: a batch. The module then takes its
                tensors one after another, with as many rows as you like but their other sizes.

        Returns:
            A module that needs only torch: x → (mean, std), or the classes' probabilities. After a
            fit on a table, x holds the encoded inputs, which the module's `encoding` describes.
        """
        from torchem.weights.joint.export import encoding, export  # torch's tracers import slowly.

        if (device := device_of(self.network)).type != "cpu":
            # A recording there would hold that device's own kernels.
            example = mapped(Tensor.cpu, example)
            return copy.deepcopy(self).to("cpu").export(example).to(working_device(device))
        predictor = Predictor(self)
        if (
            example is None
            and not predictor.units.input_shape
            and not takes_one_argument(self.network)
        ):
            raise TorchemError(
                "For inputs in a tuple or a mapping, give export() an example batch."
            )
        if example is None or given.takes(self.schema, example):
            example = torch.zeros(1, *predictor.units.input_shape, device=predictor.units.device)
            if (profile := predictor.members[0].state.profile) is not None:
                example = profile.typical.to(example).view_as(example)
            example = example.long() if takes_indices(self.network) else example
        module: Any = export(predictor, example := as_tree(example))
        module.encoding = encoding(self.schema, predictor, example, self._takes_gaps)
        return module

    def _posteriors(self) -> Callable[[Any, Any], JointPosterior]:
        return partial(_posterior, Predictor(self))

    def _completed(self, x: Inputs) -> Inputs:
        """With a table's missing inputs and new words at their expected values."""
        state = self._fitted()
        return x if state.gaps is None else state.gaps.filled(state.units.shaped(x))

    def _jointly(self, x: Any, times: Tensor | None) -> Prediction:
        """A prediction that can draw its rows jointly."""
        found, posterior = self._predict(x, times), partial(JointPosterior, Predictor(self))
        found._asked = Asked(posterior, mapped(torch.clone, self._completed(x)), times)
        return found

    def _batch_by_batch(self, data: Data) -> Prediction:
        """The same for a loader."""
        each, kept, numbers = [], [], 0
        with data.naming_bad_rows():
            for batch in data:
                each.append(self._predict(batch.x, times := as_times(batch.times, batch.rows)))
                numbers += sum(part.numel() for part in tensors_of(batch.x))
                kept.append((mapped(torch.clone, batch.x), times))
                if numbers > MOST_KEPT:
                    kept.clear()
        found = concatenated(each)
        found._asked = Asked(partial(_Batches, Predictor(self)), kept, None)
        return found


class _Batch(JointPosterior):
    """Its draws of the weights follow a seed of their own."""

    seed = 0

    def _deviations(self, draws: int, random: torch.Generator) -> Tensor:
        return super()._deviations(draws, seeded(self.seed))


class _Batches:
    """What a `Prediction` asks of a joint posterior, for batches that may differ in shape."""

    def __init__(self, predictor: Predictor, batches: list[tuple[Any, Any]], _: None) -> None:
        if not batches:
            raise TorchemError(
                f"The loader's inputs hold over {MOST_KEPT:,} numbers, too many to keep with its "
                "prediction. Predict fewer rows, or draw with sample_function(seed) batch by batch."
            )
        self._predictor, self._batches = predictor, batches

    def _model_share(self) -> Tensor:
        return torch.cat([_Batch(self._predictor, *one)._model_share() for one in self._batches])

    def _copula(self, draws: int, random: torch.Generator) -> Tensor:
        seed, each = int(torch.randint(2**28, (), generator=random, device="cpu")), []
        for one in self._batches:
            posterior = _Batch(self._predictor, *one)
            posterior.seed = seed
            each.append(posterior._copula(draws, random))
        return torch.cat(each, 1)


def _posterior(predictor: Predictor, x: Any, times: Any) -> JointPosterior:
    model, batch = predictor.model, torch.Size()
    model._check_clock(times)
    if is_loader(x):
        raise TorchemError("A joint posterior is of one batch, not of a loader.")
    if given.takes(model.schema, x):
        x, times = _encoded(given.table_rows(model.schema, x, None, times))
        x = model._completed(x)
    elif is_tree(x, model.network) and not isinstance(x, Tensor):
        x = as_tree(x)
    else:
        checked = as_inputs(x, gaps=model._takes_gaps)
        x, batch = _flattened(
            x if isinstance(x, Tensor) and x.ndim else checked, predictor.units.input_shape
        )
        if batch and (times := as_times(times, len(x) // batch.numel())) is not None:
            times = times.repeat(batch.numel())
    predictor.check_times(times := as_times(times, rows_of(x)))
    return JointPosterior(predictor, x, times, batch)


@torch.inference_mode(False)
def _drawn(predictor: Predictor, seed: int, x: Any) -> Tensor:
    return _posterior(predictor, x, None).rsample((), seed)


def _encoded(rows: given.TableRows) -> tuple[Tensor, Tensor | None]:
    """A table's inputs and times, in the table's order."""
    parts = [part for part in rows.following()[:2] if len(part.places)]
    if unusable := len(rows.index) - sum(len(part.places) for part in parts):
        raise TorchemError(f"{unusable:,} of the rows lack a time or their lags. Leave them out.")
    order = np.concatenate([places for places, _ in parts]).argsort()
    x, _, times, _ = joined([some for _, some in parts])
    return x[order], None if times is None else times[order]


def _flattened(x: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, torch.Size]:
    """The rows of all batches in one, and the batch dimensions."""
    front = x.ndim - len(shape) - 1
    if front < 1 or not shape or tuple(x.shape[front + 1 :]) != shape:
        return x, torch.Size()
    return x.flatten(0, front), x.shape[:front]
