"""What is kept of each class's inputs, so that made-up rows can stand in for the real ones."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.data.trees import Inputs

#: Each class's sums of 1, x and x², in the user's units.
Moments = Float[Tensor, "3 classes inputs"]
Features = Float[Tensor, "rows features"]
#: They are kept up to this many classes times inputs. Fewer rows than these would show in them.
MOST_NUMBERS, FEWEST_ROWS = 2**17, 5


def moments_of(x: Inputs, y: Tensor, counts: Tensor) -> Moments | None:
    """Only for a table. A network tells images from Gaussian noise, and would learn just that."""
    if not (isinstance(x, Tensor) and x.is_floating_point() and x.ndim <= 2):
        return None
    if x[0].numel() * y.shape[1] > MOST_NUMBERS:
        return None
    return _power_sums(x.to(y).reshape(len(x), -1).nan_to_num(), _members(y, counts))


def _members(y: Tensor, counts: Tensor) -> Float[Tensor, "classes rows"]:
    return (y.nan_to_num() * (counts > 0)[:, None]).T


def _power_sums(x: Features, members: Tensor) -> Moments:
    return torch.stack([members @ x**power for power in range(3)])


def gaussians(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each input, from the moments of some classes."""
    _, mean, square = moments / moments[0]
    return mean, (square - mean.square()).clamp(min=0).sqrt()


def added(one: Moments | None, other: Moments | None) -> Moments | None:
    return None if one is None or other is None or one.shape != other.shape else one + other.to(one)


def without_rare(moments: Moments | None) -> Moments | None:
    return None if moments is None else moments * (moments[0] >= FEWEST_ROWS)


class ClassFeatures(NamedTuple):
    #: The name of the submodule whose input they are.
    module: str
    moments: Moments
    #: Ω' Σ (x − m)(x − m)' over each class's rows, for a fixed random Ω.
    sketch: Float[Tensor, "classes rank features"]

    def plus(self, other: "ClassFeatures") -> "ClassFeatures":
        moments, sketch = (old + new.to(old) for old, new in zip(self[1:], other[1:]))
        return ClassFeatures(self.module, moments, sketch)

    def with_rows(self, x: Features, y: Tensor, counts: Tensor) -> "ClassFeatures":
        """Raw sums, until `finished`."""
        x, members = x.to(y).nan_to_num(), _members(y, counts)
        scores = members[:, None] * (x @ self._probes).T
        return self.plus(ClassFeatures(self.module, _power_sums(x, members), scores @ x))

    def finished(self) -> "ClassFeatures":
        """Centred, and without the classes whose few rows would show."""
        sizes, sums = self.moments[0, :, :1], self.moments[1]
        sketch = self.sketch - (sums @ self._probes / sizes.clamp(min=1))[..., None] * sums[:, None]
        sketch = sketch * (sizes >= 2 * sketch.shape[1])[..., None]
        return ClassFeatures(self.module, self.moments * (sizes >= FEWEST_ROWS), sketch)

    def emptied(self) -> "ClassFeatures":
        return ClassFeatures(self.module, 0 * self.moments, 0 * self.sketch)

    @property
    def sizes(self) -> Float[Tensor, " classes"]:
        return self.moments[0, :, 0]

    @property
    def _probes(self) -> Float[Tensor, "features rank"]:
        shape, random = self.sketch.mT.shape[1:], torch.Generator().manual_seed(0)
        return torch.randn(shape, generator=random, device="cpu").to(self.sketch)

    def sampler(self) -> Callable[[int], tuple[Features, Tensor]]:
        """Draws rows and their classes. The covariance is Nyström's, Y'(YΩ)⁺Y, and a diagonal."""
        mean, std = gaussians(self.moments)
        Y = self.sketch / self.sizes.clamp(min=1)[:, None, None]
        values, vectors = torch.linalg.eigh(Y @ self._probes)
        is_kept = values > 1e-9 * values[:, -1:].abs()
        root = (vectors * values.where(is_kept, torch.inf).rsqrt()[:, None]).mT @ Y
        rest = (std.square() - root.square().sum(1)).clamp(min=0).sqrt()
        mean, root, rest = mean.float(), root.float(), rest.float()

        def drawn(rows: int) -> tuple[Features, Tensor]:
            each = torch.multinomial(self.sizes, rows, replacement=True)
            normals = torch.randn(rows, 1, root.shape[1], device=root.device)
            x = mean[each] + (normals @ root[each])[:, 0]
            return x + rest[each] * torch.randn_like(x), each

        return drawn
