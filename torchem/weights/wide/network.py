"""One wide hidden layer that stays as it is placed, under a trainable output layer.

Its sine units have frequencies from the spectrum of the Matérn-5/2 kernel, so under a Gaussian
prior the network is nearly that Gaussian process (Rahimi and Recht 2007). A few tanh units beside
them are steep enough for a jump.
"""

from functools import cache
from typing import NamedTuple

import torch
from jaxtyping import Float
from scipy.stats import chi2
from torch import Tensor, nn

from torchem.numerics.jacobians.flat import NetworkFunction
from torchem.numerics.statistics import Scaling
from torchem.weights.wide.marginal import distances, matern

#: Each has a sine and a cosine. The spectrum is Student's t with these degrees of freedom.
FREQUENCIES, DEGREES = 512, 5


class Layer(NamedTuple):
    """For z in the unit box: the inputs, then the time. Each output weight's prior is N(0, 1)."""

    #: With one more than there are inputs, the function changes smoothly in time.
    log_lengths: Float[Tensor, " inputs"]
    log_height: Float[Tensor, ""]
    #: A steep unit is tanh(s·(d'z/‖d‖ − offset)). Its row holds d, offset, log s and a log-height.
    jumps: Float[Tensor, "jumps inputs+3"]

    def __call__(self, z: Tensor) -> Float[Tensor, "rows units"]:
        used = len(self.log_lengths)
        angles = (z[:, :used] * (-self.log_lengths).exp()) @ frequencies(used).to(z)
        height = self.log_height.exp() / FREQUENCIES**0.5
        return torch.cat(
            [
                height * angles.sin(),
                height * angles.cos(),
                self.steps(z),
                torch.ones_like(z[:, :1]),
            ],
            1,
        )

    def limit(self, z: Tensor) -> Float[Tensor, "rows rows"]:
        """The products of the units, were there no end of sine units."""
        scaled, steps = (
            z[:, : len(self.log_lengths)] * (-self.log_lengths).exp() * DEGREES**0.5,
            self.steps(z),
        )
        smooth = (2 * self.log_height).exp() * matern(distances(scaled, scaled))
        return torch.addmm(smooth + 1, steps, steps.T)

    def steps(self, z: Tensor) -> Tensor:
        offsets, log_slopes, log_heights = self.jumps[:, -3:].T
        along = (z[:, :-1] - 0.5) @ nn.functional.normalize(self.jumps[:, :-3], dim=1).T
        return log_heights.exp() * (log_slopes.exp() * (along - offsets)).tanh()


@cache
@torch.inference_mode(False)
def frequencies(inputs: int) -> Float[Tensor, "inputs frequencies"]:
    """Evenly spread, and the same every time."""
    with torch.device("cpu"):
        points = torch.quasirandom.SobolEngine(inputs + 1, True, seed=0).draw(FREQUENCIES).double()
    points = points.clamp(1e-6, 1 - 1e-6)
    radii = (DEGREES / torch.from_numpy(chi2.ppf(points[:, :1].numpy(), DEGREES))).sqrt()
    return (radii * torch.special.ndtri(points[:, 1:])).T


class WideNetwork(nn.Module):
    """It takes the inputs and then the time, and gives the target in the user's units."""

    def __init__(self, layer: Layer, inputs: Scaling, target: Scaling) -> None:
        super().__init__()
        self._layer, self._inputs, self._target = layer, inputs, target
        self.weights = nn.Parameter(inputs.scale.new_zeros(layer(inputs.scale[None]).shape[1]))

    def units(self, x: Tensor) -> Tensor:
        return self._target.scale * self._layer(self._inputs.apply(x))

    def forward(self, x: Tensor) -> Tensor:
        return self._target.offset + self.units(x) @ self.weights[:, None]

    def as_function(self) -> "_Linear":
        return _Linear(self)


class _Linear(NetworkFunction):
    """An encoded row holds the hidden units' values, which are its Jacobian too."""

    outputs = 1

    def __init__(self, network: WideNetwork) -> None:
        self._network, self.group_sizes = network, [len(network.weights)]

    def encode(self, x: Tensor) -> Tensor:
        return self._network.units(x)

    def differentiable(self, weights: Tensor, x: Tensor) -> Tensor:
        return self._network._target.offset + (x * weights).sum(1, keepdim=True)

    def jacobian(self, weights: Tensor, x: Tensor) -> Tensor:
        return x[:, None].clone()

    tracked_jacobian = jacobian

    def input_columns(self, x: Tensor) -> None:
        return None
