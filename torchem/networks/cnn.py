"""A small convolutional network for images."""

from collections.abc import Sequence
from itertools import pairwise

from jaxtyping import Float
from torch import Tensor, nn

from torchem.core.arguments import choice, count, suggesting
from torchem.errors import TorchemError
from torchem.networks.mlp import ACTIVATIONS, widths

#: The side of the grid to which the last feature maps are averaged, whatever the image's size.
_GRID = 4


@suggesting
class CNN(nn.Module):
    """Blocks of a 3 × 3 convolution and a 2 × 2 max-pooling, and then one hidden layer.

    It maps images of any size, (batch, in_channels, height, width), to (batch, outputs).

    Args:
        in_channels: Channels of an image: 1 for grey, 3 for colour.
        outputs: Numbers predicted per image; for classes, one logit each.
        channels: The channels of the one convolution, or a list with those of each.
        hidden: The width of the hidden layer.
        activation: relu, tanh, sigmoid, gelu, silu, elu or softplus.
    """

    def __init__(
        self,
        in_channels: int,
        outputs: int,
        channels: int | Sequence[int] = (16, 32),
        hidden: int = 32,
        activation: str = "relu",
    ) -> None:
        super().__init__()
        self.in_channels = count("in_channels", in_channels)
        self.outputs = count("outputs", outputs)
        self.channels = widths("channels", channels)
        self.hidden = count("hidden", hidden)
        self.activation = choice("activation", activation, ACTIVATIONS)

        depths = [self.in_channels, *self.channels]
        nonlinear = ACTIVATIONS[self.activation]
        self.features = nn.Sequential()
        for before, after in pairwise(depths):
            # Rounding up leaves a pixel of even the smallest image.
            pool = nn.MaxPool2d(2, ceil_mode=True)
            self.features.extend([nn.Conv2d(before, after, 3, padding=1), pool, nonlinear()])
        self.head = nn.Sequential(
            nn.AdaptiveAvgPool2d(_GRID),
            nn.Flatten(),
            nn.Linear(depths[-1] * _GRID**2, self.hidden),
            nonlinear(),
            nn.Linear(self.hidden, self.outputs),
        )

    def forward(
        self, x: Float[Tensor, "batch channels height width"]
    ) -> Float[Tensor, "batch outputs"]:
        """Apply the layers.

        Args:
            x: Images, shaped (batch, in_channels, height, width).

        Returns:
            The outputs, shaped (batch, outputs).
        """
        if x.ndim != 4:  # A convolution would take three axes for one image.
            raise TorchemError(
                "A CNN takes images shaped (channels, height, width), but a row has shape "
                f"{tuple(x.shape[1:])}."
            )
        return self.head(self.features(x))
