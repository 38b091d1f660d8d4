"""The multilayer perceptron."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import Any

from jaxtyping import Float
from torch import Tensor, nn

from torchem.core.arguments import choice, count, suggesting

ACTIVATIONS: dict[str, type[nn.Module]] = {
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
    "relu": nn.ReLU,
    "gelu": nn.GELU,
    "silu": nn.SiLU,
    "elu": nn.ELU,
    "softplus": nn.Softplus,
}


def widths(name: str, given: Any) -> list[int]:
    """Of an argument that is one width or several."""
    is_listed = isinstance(given, Iterable) and not isinstance(given, str)
    return [count(name, width) for width in (given if is_listed else [given])]


def flat_rows(x: Float[Tensor, "batch ..."]) -> Float[Tensor, "batch inputs"]:
    return x.flatten(1) if x.ndim > 1 else x[:, None]


@suggesting
class MLP(nn.Sequential):
    """A multilayer perceptron: linear layers with an activation between them.

    It maps (batch, ...) to (batch, outputs). The last layer has no activation.

    Args:
        inputs: Numbers per row; for windows, the window's length times its columns.
        outputs: Numbers predicted per row.
        hidden: The width of the one hidden layer, or a list of widths. `[]` is a linear model.
        activation: tanh, sigmoid, relu, gelu, silu, elu or softplus.
    """

    def __init__(
        self, inputs: int, outputs: int, hidden: int | Sequence[int] = 20, activation: str = "tanh"
    ) -> None:
        super().__init__()
        self.inputs = count("inputs", inputs)
        self.outputs = count("outputs", outputs)
        self.hidden = widths("hidden", hidden)
        self.activation = choice("activation", activation, ACTIVATIONS)

        previous = self.inputs
        for width in self.hidden:
            self.extend([nn.Linear(previous, width), ACTIVATIONS[self.activation]()])
            previous = width
        self.append(nn.Linear(previous, self.outputs))

    def forward(self, x: Float[Tensor, "batch ..."]) -> Float[Tensor, "batch outputs"]:
        """Flatten each row and apply the layers.

        Args:
            x: Shaped (batch, ...), with `inputs` numbers in each row; (batch,) for one input.

        Returns:
            The outputs, shaped (batch, outputs).
        """
        return super().forward(flat_rows(x))

    def __getitem__(self, index: slice | int) -> nn.Module:
        # nn.Sequential would make a slice by calling this class with a dict of layers.
        if isinstance(index, slice):
            return nn.Sequential(OrderedDict(list(self.named_children())[index]))
        return super().__getitem__(index)
