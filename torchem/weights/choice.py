"""Which `Method` a model takes, by its settings, its network's size and its data."""

from typing import Any

import torch
from torch import Tensor

from torchem.data.batches import Data
from torchem.errors import TorchemError
from torchem.numerics.devices import device_of
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.flat import trainable
from torchem.numerics.jacobians.tracing import output_of
from torchem.numerics.jacobians.vetting import as_own
from torchem.weights import checks
from torchem.weights.forms import FORMS, MEDIUM_NETWORK, Size
from torchem.weights.kronecker.covariance import Kronecker
from torchem.weights.kronecker.method import KroneckerMethod
from torchem.weights.kronecker.positions import positions_of
from torchem.weights.method import Method
from torchem.weights.scaling.constants import constants_of
from torchem.weights.smoothing import SmootherMethod
from torchem.weights.specification import Specification

#: The most numbers of a loader's inputs that "auto" joins in memory.
MOST_JOINED = 2**26
#: On batches, "auto" stays exact up to this many weights, or operations in an iteration.
FEW_WEIGHTS, FEW_OPERATIONS = 1000, 5e9


def method_of(form: str) -> type[Method[Any]]:
    """For a value of `covariance=`. Before "auto" has been settled, the smoothers'."""
    return KroneckerMethod if form == Kronecker.form else SmootherMethod


def method_for(spec: Specification, data: Data, form: str) -> type[Method[Any]]:
    """For a fit under this value of `covariance=`. It reads no more than a few batches."""
    lacks = _beyond_batches(spec)
    needs = None if isinstance(data.first.x, Tensor) else "Inputs in a tuple or a mapping"
    # Numbers in one shape can also be a row's outputs side by side.
    positions = None if spec.schedule.iterations else positions_of(spec, data)
    if positions and (positions.has_classes or data.is_ragged):
        needs = "Targets for each token or pixel"
    if (
        form == "auto"
        and not lacks
        and (needs or (positions and not spec.settings.drift) or _suits_batches(spec, data))
    ):
        return KroneckerMethod
    if form == "auto" or form in FORMS:
        if not needs:
            return SmootherMethod
        cause = lacks or f"covariance={form!r}"
        raise TorchemError(f"{needs} need covariance='kronecker', not {cause}.")
    if lacks:
        raise TorchemError(f"covariance={form!r} cannot have {lacks}. Use another form.")
    return method_of(form)


def _beyond_batches(spec: Specification) -> str | None:
    """The first setting that only the smoothers offer."""
    settings = spec.settings
    beyond = {
        "the automatic committee": spec.schedule.iterations,
        "method='classic'": settings.method == "classic",
        "noise='varying'": settings.noise == "varying",
        f"adapt={settings.adapt!r}": settings.adapt not in ("em", "fixed"),
        "a transition A": spec.has_transition,
        "a given Q": "Q" in settings.given and settings.given["Q"].any(),
        "a full R": spec.structure["R"] == "full",
    }
    return next((name for name, is_used in beyond.items() if is_used), None)


def _suits_batches(spec: Specification, data: Data) -> bool:
    """Where the rows cannot be joined in memory, or the exact forms cost too much."""
    first, settings, network = data.first, spec.settings, spec.network
    is_table = first.x.ndim <= 2 and first.x.is_floating_point()
    is_large = data.whole is None and (data.rows or 0) * first.x[0].numel() > MOST_JOINED
    if is_large or data.is_shared or (not is_table and data.is_ragged):
        return True
    if not spec.schedule.moves_weights and len(constants_of(network)) < len(trainable(network)):
        return True
    example = spec.example(first.x)
    # Who gives batches expects an optimiser's speed, and who gives arrays the exact answer.
    wants_speed = data.whole is None or not data.is_in_order
    if spec.size <= (FEW_WEIGHTS if wants_speed else MEDIUM_NETWORK):
        return False
    # The other forms learn how a series drifts, and a table's rows may be one.
    may_be_series = first.times is not None or (is_table and data.is_in_order)
    if may_be_series and settings.drift and not settings.pretrained:
        return False
    if settings.pretrained or data.rows is None:
        return True
    with checks.blaming_the_network(example), torch.no_grad():
        copy = private_copy(network, share_frozen=True).eval()
        outputs = output_of(copy(as_own(copy, example).to(device_of(copy))))
    size = Size(data.rows, outputs[0].numel(), spec.size, bool(settings.drift))
    if wants_speed:
        return all(form.operations(size) > FEW_OPERATIONS for form in size.exact_forms)
    return not any(form.suits(size) for form in size.exact_forms)
