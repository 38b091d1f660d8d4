"""The calls that give a model's predictions, its whole posterior, and the module to ship."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchem.core.arguments import seed_of, suggesting
from torchem.core.prediction import Prediction, concatenated, placed, seeded
from torchem.data.arrays import as_array
from torchem.data.given import takes
from torchem.data.rows import Batch
from torchem.data.trees import Inputs, as_tree, is_array, mapped, takes_one_argument, tensors_of
from torchem.errors import TorchemError
from torchem.numerics.devices import device_of, working_device
from torchem.weights.abstract import AbstractWeights
from torchem.weights.joint.posterior import JointPosterior
from torchem.weights.joint.predictor import Predictor
from torchem.weights.scaling.units import takes_indices

#: The most numbers of a loader's inputs that its prediction keeps, for joint draws.
MOST_KEPT = 2**26


@suggesting
class JointCalls(AbstractWeights):
    @torch.inference_mode(False)
    def predict(self, x: Any, times: Any = None) -> Prediction:
        """The predictive distribution, from the latest weights. The model does not change.

        Args:
            x: The inputs, shaped (rows, ...), or a data frame with the training table's columns.
                As in `fit`, it may also be a tuple, a mapping or a loader. Targets are ignored.
            times: Each row's time, shaped (rows,). By default, one step after the last row learned.

        Returns:
            A `Prediction`, whose `mean` and `std` are shaped like the training targets.
        """
        each, joint = [], _JointRows(Predictor(self))
        for given in self._reader.each(Batch(x, None, times)):
            parts = []
            for places, rows, _ in given.to_predict():
                self._check_range(rows.x)
                prediction = as_lagged = self._predict(rows.x, rows.times)
                if given.lags:
                    wanted = torch.ones(len(places), dtype=torch.bool, device="cpu")
                    prediction = self._through_lags(prediction, rows, given.lags, wanted)
                joint.is_valid &= prediction is as_lagged
                joint.add(self._completed(rows.x), rows.times, places)
                parts.append((prediction, places))
            each.append(placed(parts, given.size))
            joint.size += given.size
        whole = concatenated(each)
        whole._joint = joint if joint.is_valid else None
        return self._named(whole)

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
            is_made_up = example is None or takes(self.schema, example)
            example = None if is_made_up else mapped(Tensor.cpu, as_tree(example))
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
        if example is None or takes(self.schema, example):
            example = torch.zeros(1, *predictor.units.input_shape, device=predictor.units.device)
            if (profile := predictor.members[0].state.profile) is not None:
                example = profile.typical.to(example).view_as(example)
            example = example.long() if takes_indices(self.network) else example
        example = as_tree(example)
        module: Any = export(predictor, example)
        module.encoding = encoding(self.schema, predictor, example, self._takes_gaps)
        return module

    def _posteriors(self) -> Callable[[Any, Any], JointPosterior]:
        return partial(_posterior, Predictor(self))

    def _completed(self, x: Inputs) -> Inputs:
        """With a table's missing inputs and new words at their expected values."""
        state = self._fitted()
        return x if state.gaps is None else state.gaps.filled(state.units.shaped(x))


class _Seeded(JointPosterior):
    """Its draws of the weights may follow a seed of their own, which it shares with other rows."""

    seed: int | None = None

    def _deviations(self, draws: int, random: torch.Generator) -> Tensor:
        return super()._deviations(draws, random if self.seed is None else seeded(self.seed))


class _JointRows:
    """A prediction's rows, in parts that may differ in shape. A posterior is made on demand."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self._numbers = predictor, 0
        self._parts: list[tuple[Inputs, Tensor | None, np.ndarray]] = []
        self._last: tuple[int, _Seeded] | None = None
        #: How many rows were given, and whether all are predicted from the inputs that are kept.
        self.size, self.is_valid = 0, True

    def add(self, x: Inputs, times: Tensor | None, places: np.ndarray) -> None:
        """`places` count from `size`."""
        is_first = not self._numbers
        self._numbers += sum(part.numel() for part in tensors_of(x))
        if is_first or self._numbers <= MOST_KEPT:
            self._parts.append((mapped(torch.clone, x), times, self.size + places))
        else:
            self._parts.clear()

    def model_share(self) -> Tensor:
        return self._gathered(_Seeded._model_share)

    def copula(self, draws: int, random: torch.Generator) -> Tensor:
        seed = None
        if len(self._parts) > 1:
            seed = int(torch.randint(2**28, (), generator=random, device="cpu"))

        def normals(posterior: _Seeded) -> Tensor:
            posterior.seed = seed
            return posterior._copula(draws, random)

        return self._gathered(normals)

    def _gathered(self, entries: Callable[[_Seeded], Tensor]) -> Tensor:
        """With zeros for the rows that were not usable."""
        if not self._parts:
            raise TorchemError(
                f"The loader's inputs hold over {MOST_KEPT:,} numbers, too many to keep with its "
                "prediction. Predict fewer rows, or draw with sample_function(seed) batch by batch."
            )
        each = []
        for number, (x, times, _) in enumerate(self._parts):
            # Only one is kept, since each holds its rows' Jacobians.
            if self._last is None or self._last[0] != number:
                self._last = number, _Seeded(self._predictor, x, times)
            each.append(entries(self._last[1]))
        values = torch.cat(each, -2)
        whole = values.new_zeros(*values.shape[:-2], self.size, values.shape[-1])
        whole[..., np.concatenate([places for *_, places in self._parts]), :] = values
        return whole


def _posterior(predictor: Predictor, x: Any, times: Any) -> JointPosterior:
    model: JointCalls = predictor.model
    x, batch = _flattened(x, predictor.units.input_shape)
    if batch and times is not None:
        times = np.tile(as_array(times).ravel(), batch.numel())
    reader = model._reader._replace(gaps=model._takes_gaps)
    rows = reader.whole(Batch(x, None, times)).in_place()
    predictor.check_times(rows.times)
    # The checked copy of a tensor has lost its gradient.
    inputs = x if isinstance(x, Tensor) and x.ndim else model._completed(rows.x)
    return JointPosterior(predictor, inputs, rows.times, batch)


@torch.inference_mode(False)
def _drawn(predictor: Predictor, seed: int, x: Any) -> Tensor:
    return _posterior(predictor, x, None).rsample((), seed)


def _flattened(x: Any, shape: tuple[int, ...]) -> tuple[Any, torch.Size]:
    """The rows of all an array's batches in one, and the batch dimensions."""
    front = x.ndim - len(shape) - 1 if is_array(x) else 0
    if front < 1 or not shape or tuple(x.shape[front + 1 :]) != shape:
        return x, torch.Size()
    return x.reshape(-1, *shape), torch.Size(x.shape[:front])
