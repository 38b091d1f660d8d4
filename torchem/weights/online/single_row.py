"""One plain row, for which the checks of a call would take far longer than the filter's step.

`update` hands it to the same step as any other row: only the way in and the way out are shorter.
"""

import math
from operator import gt, lt
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchem.core.atomic import in_progress, swap_in
from torchem.core.distributions import Predictive
from torchem.core.prediction import OnlineFit
from torchem.data.arrays import as_times, kind_of_times
from torchem.data.identity import digests_of
from torchem.data.rows import Rows
from torchem.numerics.compiling import Array, array, entry_point
from torchem.numerics.jacobians.closed_form import linearise, workspace
from torchem.numerics.kalman import dot
from torchem.weights.online.blend import blend
from torchem.weights.online.driver import Moments, as_predictive, beliefs_of, compiles
from torchem.weights.online.setup import setup_of
from torchem.weights.online.update import stepped
from torchem.weights.scaling.coordinates import Coordinates
from torchem.weights.specification import Specification
from torchem.weights.state import State


class WeightWriter:
    """`write_weights` from standard coordinates, with the module searched once.

    It notes the weights that it replaces, in less time than a snapshot of the module would take.
    """

    def __init__(self, module: nn.Module, coordinates: Coordinates | None) -> None:
        self.module, self.coordinates = module, coordinates
        trained = [name for name, weight in module.named_parameters() if weight.requires_grad]
        names = (name.rpartition(".") for name in trained)
        self._places = [(module.get_submodule(owner)._parameters, name) for owner, _, name in names]
        weights = [*map(module.get_parameter, trained)]
        sizes = [weight.numel() for weight in weights]
        self._values = np.empty(sum(sizes))
        pieces = torch.from_numpy(self._values).split(sizes)
        self._pieces = [*map(Tensor.view_as, pieces, weights)]
        self._before = [piece.clone() for piece in self._pieces]
        self.is_on_cpu = all(weight.is_cpu for weight in weights)
        self._affine = None
        if coordinates is not None and coordinates.layers:
            offsets = coordinates.own(torch.zeros_like(torch.from_numpy(self._values)))
            gains, biases, rows = map(array, coordinates.matrix())
            self._affine = gains, biases, rows, array(offsets)[biases]

    def write(self, weights: Array) -> None:
        if self._affine is None:
            self._values[:] = weights
        else:
            gains, biases, rows, offsets = self._affine
            np.multiply(gains, weights, self._values)
            self._values[biases] = rows @ weights + offsets
        parameters: list[Any] = [owner[name] for owner, name in self._places]
        with torch.set_grad_enabled(False):
            torch._foreach_copy_(self._before, parameters)
            in_progress().note_copies(parameters, self._before)
            torch._foreach_copy_(parameters, self._pieces)


def predicted(
    spec: Specification, state: State, x: Tensor, times: Tensor | None
) -> Predictive | None:
    """None leaves it to `Filters`, which takes several times as long."""
    if not (isinstance(x, Tensor) and _is_one_row(x, state.units.input_shape)):
        return None
    if not _is_running(spec, state, x) or state.fitted.parameters.variance_function is not None:
        return None
    if state.fitted.passing is not None:
        return None
    moments = _foreseen(spec, state, x, times)
    restarted = state.restarted if spec.gates_outliers else None
    if restarted and max(restarted.sums.tolist()[0]) > 0:
        restarted.state.flat = state.flat
        if not _is_running(spec, restarted.state, x):
            return None
        other = _foreseen(spec, restarted.state, x, times)
        blend(moments[:], other[:], other.mean, np.zeros(1, bool), array(restarted.sums))
    return as_predictive(state, moments)


def _foreseen(spec: Specification, state: State, x: Tensor, times: Tensor | None) -> Moments:
    setup = setup_of(spec, state, x)
    network, inputs, targets = setup.network, setup.inputs, setup.targets
    assert inputs and targets and network.table is not None
    posterior, mean, P, drift, noise = beliefs_of(spec, setup, state)
    ahead = 1.0 if times is None else (float(times) - posterior.last_time) / state.units.time_step
    row = (array(x).reshape(1, -1) - inputs[0]) / inputs[1]
    f, variance = _moments(network.table, mean, P, drift, noise, row, max(ahead, 0.0))
    return Moments(f * targets[1] + targets[0], variance * targets[2])


@entry_point(layers="_ 5", mean="m", P="m m", Q="m", R="c c", x="1 _")
def _moments(
    layers: Array, mean: Array, P: Array, Q: Array, R: Array, x: Array, ahead: float
) -> tuple[Array, Array]:
    """f, and the diagonal of G (P + ahead·Q) G' + R."""
    f, variance, G = np.empty((1, len(R))), np.empty((1, len(R))), np.empty((len(R), len(mean)))
    linearise(layers, mean, x[0], f[0], G, workspace(layers, len(mean), x.shape[1], len(R)))
    for j in range(len(R)):
        total = 0.0
        for i in range(len(mean)):
            total += G[j, i] * (dot(P[i], G[j]) + ahead * Q[i] * G[j, i])
        variance[0, j] = max(total, 0.0) + R[j, j]
    return f, variance


def update_row(spec: Specification, state: State, x: Any, y: Any, times: Any) -> OnlineFit | None:
    """All of `update`, for a row as the user gave it, if no check or warning could apply.

    No snapshot of the model comes before it, so it notes all that it changes.
    """
    if state.posterior is None or state.run is not None or (state.gaps and state.gaps.words):
        return None
    units = state.units
    x, y = _plain_row(x, units.input_shape), _plain_row(y, units.layout.shape)
    if x is None or y is None or (state.bounds is not None and _is_beyond(x, state.bounds)):
        return None
    time = None
    if times is not None:
        if isinstance(times, str) or kind_of_times(times) != state.clock:
            return None
        time = float(cast(Tensor, as_times(times, 1)))
        times = torch.from_numpy(np.array([time]))
        if time <= max(state.posterior.last_time, state.ledger.latest):  # It may be a copy.
            return None
    rows = Rows(torch.from_numpy(x), torch.from_numpy(y), times)
    # To make the network's private copy may run the network itself.
    if state.flat is None or not _is_running(spec, state, rows.x):
        return None
    writer = state.writer
    if not (writer and writer.module is spec.network and writer.coordinates is units.coordinates):
        writer = state.writer = WeightWriter(spec.network, units.coordinates)
    if not writer.is_on_cpu:
        return None
    wanted = np.array([True])
    new, predicted, is_outlier = stepped(spec, state, rows, wanted, (x, y))
    stamps = [] if time is None else [time]
    digests = digests_of(np.concatenate([x, y], 1), np.array(stamps) if stamps else None)
    new.ledger = new.ledger.after(digests.tolist(), stamps)
    new.late_rows = 0
    if time is not None:
        new.note_times(np.array(stamps), new.fitted.first_time)
    marks = torch.from_numpy(wanted), torch.from_numpy(is_outlier)
    followed = OnlineFit(as_predictive(new, predicted), units.layout, rows.y, *marks)
    in_progress().note_fields(state)
    swap_in(state, new)
    writer.write(new.fitted.mean.numpy())
    return followed


def _is_running(spec: Specification, state: State, x: Tensor) -> bool:
    """Whether the loop takes a row wholly, and has run: numba is slow to import."""
    if state.stream.rule is None or state.stream.first_weights is not None:
        return False
    return compiles(spec, state) and setup_of(spec, state, x).inputs is not None


def _plain_row(given: Any, shape: tuple[int, ...]) -> Array | None:
    """A copy of one row of finite numbers, as a matrix."""
    if type(given) is Tensor:
        try:
            given = given.numpy()
        except (RuntimeError, TypeError):  # It has a gradient, another device, or a rare type.
            return None
    if not (type(given) is np.ndarray and given.dtype.kind in "fi" and _is_one_row(given, shape)):
        return None
    row = given.reshape(1, -1).astype(float)
    return row if math.isfinite(sum(row.tolist()[0])) else None


def _is_one_row(values: Tensor | Array, shape: tuple[int, ...]) -> bool:
    is_scalar = values.shape in ((1,), (1, 1)) and shape in ((), (1,))
    return len(shape) <= 1 and (values.shape == (1, *shape) or is_scalar)


def _is_beyond(x: Array, bounds: Tensor) -> bool:
    row, (low, high) = x.tolist()[0], bounds.tolist()
    return any(map(lt, row, low)) or any(map(gt, row, high))
