"""`Setup`: what a filter needs of its model, as arrays, for as long as that stays the same."""

from operator import is_
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchem.numerics.compiling import Array, array
from torchem.numerics.jacobians.flat import NetworkFunction
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State


class Beliefs(NamedTuple):
    """A posterior's tensors as arrays. One call leaves them to the next."""

    posterior: Posterior
    mean: Array
    #: Empty unless the loop keeps it.
    P: Array
    Q: Array
    R: Array


class Setup(NamedTuple):
    """Each array is shaped as one row, for which NumPy then need not broadcast."""

    #: All that it was made from.
    sources: tuple[object, ...]
    network: NetworkFunction
    #: The offsets and scales of x, if they are all that lies between it and a compiled chain.
    inputs: tuple[Array, ...] | None
    #: Under Gaussian noise: those of y, and the factor from a variance to the user's.
    targets: tuple[Array, ...] | None
    latest: Beliefs | None = None


def setup_of(spec: Specification, state: State, x: Tensor) -> Setup:
    """The inputs serve only to make the network's private copy, if there is none."""
    units, setup = state.units, state.setup
    if setup and all(map(is_, setup.sources, (spec, units, state.flat, state.calibration))):
        return setup
    network = spec.function(state, units.x(x))
    inputs = targets = None
    if spec.likelihood.is_gaussian and not units.log:
        offset, scale = (array(part)[None] for part in units.targets)
        factor = 1.0 if state.calibration.scale is None else array(state.calibration.scale)
        targets = offset, scale, scale**2 * factor
        if network.table is not None and units.inputs and not network.is_split:
            inputs = tuple(
                np.broadcast_to(array(part), units.input_shape).flatten()[None]
                for part in units.inputs
            )
    state.setup = Setup((spec, units, state.flat, state.calibration), network, inputs, targets)
    return state.setup
