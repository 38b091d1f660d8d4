"""Made-up rows of the earlier classes, for an `update` that brings new ones.

No row has told the earlier classes from a new one, so their posterior cannot keep them apart. While
a class is missing, each other one is kept as a Gaussian over the network's first flat features:
the inputs themselves, or what its convolutions or its encoder make of them.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from torchem.data.rows import Rows
from torchem.data.trees import Inputs, mapped, rows_of
from torchem.errors import TorchemError
from torchem.numerics.devices import off_apple
from torchem.weights.class_moments import ClassFeatures
from torchem.weights.kronecker.network import LayeredNetwork

#: Of each class's covariance, and the most numbers that this may take for all of them.
RANK, MOST_NUMBERS = 64, 2**20
#: The most that a made-up row weighs.
HEAVIEST = 4.0


@contextmanager
def changing(module: nn.Module, change: Callable[[Any], Any]) -> Iterator[None]:
    """Its first argument, in every call."""
    with module.register_forward_pre_hook(lambda _, x: x and (change(x[0]), *x[1:])):
        yield


def noting(
    network: LayeredNetwork, features: ClassFeatures | None, noted: list[Tensor]
) -> AbstractContextManager[None]:
    """Appends those of each call."""

    def note(values: Tensor) -> Tensor:
        noted.append(off_apple(values.detach().clone()))
        return values

    return (
        changing(network.module.get_submodule(features.module), note) if features else nullcontext()
    )


@torch.enable_grad()
def first_features(network: LayeredNetwork, x: Inputs, like: Tensor) -> ClassFeatures | None:
    """With no rows yet. All passes through them: where they are swapped, so are the outputs."""
    x, shapes = mapped(itemgetter(slice(2)), x), dict[str, torch.Size]()
    if rows_of(x) < 2:
        return None

    def note(name: str, value: Any) -> Any:
        if isinstance(value, Tensor) and value.is_floating_point() and value.shape[:-1] == (2,):
            shapes.setdefault(name, value.shape)
        return value

    with network.mode():
        with ExitStack() as hooks:
            for name, part in network.module.named_modules():
                hooks.enter_context(changing(part, partial(note, name)))
            f = network(x)
        for name, (_, width) in shapes.items():
            with (
                suppress(TorchemError),
                changing(network.module.get_submodule(name), lambda a: a.detach().flip(0)),
            ):
                swapped = network(x)
                if swapped.requires_grad and torch.allclose(swapped.flip(0), f, 1e-3, 1e-5):
                    rank = min(RANK, width, MOST_NUMBERS // (f.shape[1] * width))
                    moments, sketch = (3, f.shape[1], width), (f.shape[1], rank, width)
                    return ClassFeatures(name, like.new_zeros(moments), like.new_zeros(sketch))
    return None


class Replay:
    """Doubles each batch. The second half's features are made up.

    The layers before the features stand still. They would learn to tell real rows from those.
    """

    def __init__(self, features: ClassFeatures, rows: float) -> None:
        self._features, self._draw = features, features.sampler()
        self._weight = min(float(features.sizes.sum()) / rows, HEAVIEST)

    @contextmanager
    def joined(self, network: LayeredNetwork, batch: Rows) -> Iterator[Rows]:
        made_up, classes = self._draw(rows := len(batch.y))
        y = torch.nn.functional.one_hot(classes, batch.y.shape[1]).to(batch.y)
        weights = torch.cat([batch.counts, torch.full_like(batch.counts, self._weight)])
        x = mapped(lambda part: torch.cat([part, part]), batch.x)
        module = network.module.get_submodule(self._features.module)
        with changing(module, lambda real: torch.cat([real[:rows].detach(), made_up.to(real)])):
            yield Rows(x, torch.cat([batch.y, y]), None, weights)
