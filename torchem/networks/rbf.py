"""The radial basis function network."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchem.core.arguments import count, suggesting
from torchem.errors import TorchemError
from torchem.networks.mlp import flat_rows
from torchem.numerics.statistics import Scaling, distances, k_means


@suggesting
class RBF(nn.Module):
    """A weighted sum of Gaussian kernels, plus a linear term.

    It maps (batch, ...) to (batch, outputs), by

        f(x) = Σₖ hₖ exp(−|x − cₖ|² / 2sₖ²) + Wx + b.

    Here x is the input less the buffer `offset`, over the buffer `scale`. A fit sets those to each
    column's mean and spread. The centres c and widths s start from the training inputs, by k-means
    and the nearest-neighbour rule of Moody and Darken (1989), and are then trained like any weight.

    Args:
        inputs: Numbers per row.
        outputs: Numbers predicted per row.
        centres: How many kernels.
    """

    placed: Tensor
    offset: Tensor
    scale: Tensor

    def __init__(self, inputs: int, outputs: int, centres: int = 20) -> None:
        super().__init__()
        self.inputs = count("inputs", inputs)
        self.outputs = count("outputs", outputs)
        self.centres = count("centres", centres)
        self.locations = nn.Parameter(torch.randn(self.centres, self.inputs))
        self.log_widths = nn.Parameter(torch.zeros(self.centres))
        self.heights = nn.Linear(self.centres, self.outputs, bias=False)
        self.linear = nn.Linear(self.inputs, self.outputs)
        self.register_buffer("placed", torch.tensor(False))
        self.register_buffer("offset", torch.zeros(self.inputs))
        self.register_buffer("scale", torch.ones(self.inputs))

    def forward(self, x: Float[Tensor, "batch ..."]) -> Float[Tensor, "batch outputs"]:
        """Flatten each row and evaluate f.

        Args:
            x: Shaped (batch, ...), with `inputs` numbers in each row; (batch,) for one input.

        Returns:
            The outputs, shaped (batch, outputs).
        """
        x = (flat_rows(x) - self.offset) / self.scale
        # Squared distances need no root, whose gradient is infinite at a centre.
        squared = (x[:, None] - self.locations).square().sum(-1)
        kernels = torch.exp(-0.5 * squared * torch.exp(-2 * self.log_widths))
        return self.heights(kernels) + self.linear(x)

    @torch.no_grad()
    def initialise_from(self, x: Float[Tensor, "rows ..."], standardize: bool = False) -> None:
        """Place the centres by k-means and size the kernels to overlap, in place.

        Only the first call acts. Centres or widths that are frozen stay as they are.

        Args:
            x: The training inputs as the network receives them, shaped (rows, ...).
            standardize: Whether to set `offset` and `scale` too.
        """
        if self.placed:
            return
        points = flat_rows(x).to("cpu", torch.float64)
        if points.shape[1] != self.inputs:
            raise TorchemError(
                f"The RBF network has inputs={self.inputs}, but each row holds {points.shape[1]} "
                f"numbers. Build it with inputs={points.shape[1]}."
            )
        if standardize and self.locations.requires_grad:
            for buffer, values in zip((self.offset, self.scale), Scaling.of(points), strict=True):
                buffer.copy_(values)
            points = (points - self.offset.to(points)) / self.scale.to(points)
        if self.locations.requires_grad:
            self.locations.copy_(k_means(points, self.centres))
        if self.log_widths.requires_grad:
            self.log_widths.copy_(_widths(self.locations.to(points), points).log())
        self.placed.fill_(True)


def _widths(centres: Tensor, points: Tensor) -> Tensor:
    """Each centre's mean distance to its two nearest neighbours, or else the data's spread."""
    spread = float(points.var(0, correction=0).sum().sqrt())
    if not (points != points[0]).any():
        return centres.new_ones(len(centres))
    apart = distances(centres, centres)
    apart[apart <= 1e-6 * spread] = torch.inf
    nearest = apart.sort(1).values[:, :2]
    return nearest.where(nearest.isfinite(), spread).mean(1)
