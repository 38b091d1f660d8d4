"""What is checked about the network and the data before any work starts."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchem.core.arrays import refuse
from torchem.errors import TorchemError, warn
from torchem.numerics.jacobians.flat import FlatNetwork, trainable
from torchem.numerics.jacobians.vetting import vet
from torchem.weights.units import same_layout

# Fewer rows than this can be in order by chance.
_FEWEST_SORTED_ROWS = 20


def check_network(network: nn.Module) -> None:
    if not isinstance(network, nn.Module):
        raise TorchemError(f"The network must be a torch.nn.Module; got {type(network).__name__}.")
    if not trainable(network):
        raise TorchemError("The network has no trainable weights: none has requires_grad=True.")
    if names := [name for name, weight in trainable(network).items() if weight.is_complex()]:
        raise TorchemError(f"The weight {names[0]!r} is complex. Keep its two parts as real ones.")


def warn_if_squashed(network: nn.Module) -> None:
    if isinstance(network, nn.Sequential) and isinstance(network[-1], nn.Sigmoid | nn.Softmax):
        warn(
            f"The network ends in {type(network[-1]).__name__}, but its outputs are taken as "
            "logits, so they would be squashed twice. Remove that layer."
        )


def check_size(network: nn.Module, size: int) -> None:
    found = sum(weight.numel() for weight in trainable(network).values())
    if found != size:
        raise TorchemError(f"The saved model has {size} trainable weights; this network, {found}.")


@contextmanager
def blaming_the_network(example: Tensor) -> Iterator[None]:
    try:
        yield
    except TorchemError:
        raise
    except (RuntimeError, TypeError, IndexError, ValueError) as error:
        raise TorchemError(
            f"The network fails on a batch of inputs of shape {tuple(example.shape)}: {error}"
        ) from error


def vet_network(network: nn.Module, example: Tensor) -> None:
    if not hasattr(network, "as_function"):
        with blaming_the_network(example):
            vet(network, example)


def flat_network(network: nn.Module, x: Tensor, y: Tensor | None) -> FlatNetwork:
    """The network as a function, once it is seen to map these inputs to these targets."""
    example, own = x[:3], getattr(network, "as_function", None)
    with blaming_the_network(example):
        flat = own() if own else FlatNetwork(network, example, split_frozen=True)
    if y is None or own:
        return flat
    shape, wanted = tuple(flat.output_shape), (len(example), *y.shape[1:])
    if not same_layout(shape, wanted):
        whole = (len(y), *shape[1:]) if shape[:1] == wanted[:1] else shape
        raise TorchemError(
            f"For {len(y)} rows the network's output has shape {whole}, "
            f"but the targets have shape {tuple(y.shape)}."
        )
    return flat


def check_counts(y: Tensor) -> None:
    refuse((y < 0) | (y % 1 > 0), y, "y", "This likelihood takes counts: 0, 1, 2, ...", None)


def warn_if_sorted(x: Tensor, y: Tensor, timed: bool) -> None:
    """Sorted rows look like drift, and the model then learns only the last of them."""
    # With times given, an input that follows them is a clock and no accident.
    for what, values in [("target", y), ("input", x)][: 1 if timed else 2]:
        for index, column in enumerate(values.reshape(len(values), -1).T[:256].double()):
            if _is_sorted(column[~column.isnan()]):
                warn(
                    f"The rows are sorted by {what} column {index}, which looks like drift. "
                    "Unless they really are a series in time, pass drift=False or shuffle them."
                )
                return


def _is_sorted(column: Tensor) -> bool:
    if len(column) < _FEWEST_SORTED_ROWS:
        return False
    signs = torch.sign(column.diff())
    return bool(signs.any()) and bool((signs >= 0).all() or (signs <= 0).all())
