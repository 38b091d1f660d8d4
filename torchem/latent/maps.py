"""The interface of the maps f and g, which act on z = (state, inputs), and a module as one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchem.core.plain import UNSAVED
from torchem.errors import TorchemError
from torchem.latent.loops import Packed
from torchem.numerics.gaussian import square_root
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.flat import FlatNetwork, read_weights, trainable
from torchem.numerics.kalman import Gaussians
from torchem.numerics.statistics import Scaling

Points = Float[Tensor, "rows size"]


class Pairs(NamedTuple):
    """For each row, a Gaussian over a map's argument and its result."""

    argument: Gaussians
    result: Gaussians
    cross: Float[Tensor, "rows size results"]


class Prior(NamedTuple):
    """An independent Gaussian over the free weights, with standard deviations `spread`.

    Each group but the zeroth learns a factor on them: automatic relevance determination.
    """

    mean: Float[Tensor, " free"]
    spread: Float[Tensor, " free"]
    group: Float[Tensor, " free"]


@dataclass(frozen=True, eq=False)
class Map(ABC):
    """A function of z with weights. It is immutable, so candidates can share one."""

    #: What a file calls its class.
    form: ClassVar[str]
    weights: Tensor

    @abstractmethod
    def __call__(self, z: Points) -> Float[Tensor, "rows results"]: ...

    @abstractmethod
    def slopes(self, z: Points) -> Float[Tensor, "rows results size"]: ...

    @abstractmethod
    def jacobians(self, z: Points) -> tuple[Tensor, Float[Tensor, "rows results free"]]:
        """The `slopes`, and the Jacobian in the `free_weights`."""

    @property
    def packed(self) -> Packed | None:
        """For compiled loops, if they can run this map."""
        return None

    @property
    def free_weights(self) -> Float[Tensor, " free"]:
        return self.weights

    def prior(self, arguments: Tensor, results: Tensor) -> "Prior":
        """Given the usual sizes of its arguments and of its results' steps."""
        return Prior(self.weights, torch.ones_like(self.weights), torch.zeros_like(self.weights))

    def with_free_weights(self, values: Tensor) -> Self:
        return self.with_weights(values)

    @abstractmethod
    def fitted(self, pairs: Pairs, noise: Tensor) -> tuple[Self, Tensor]:
        """The M-step: a better map under this noise covariance, and its `errors`."""

    @abstractmethod
    def errors(self, pairs: Pairs) -> Tensor:
        """The mean of E[(result − map(argument))(…)']."""

    @property
    def is_linear(self) -> bool:
        return False

    def with_weights(self, weights: Tensor) -> Self:
        return replace(self, weights=weights)


STEPS, MOST_ROWS = 15, 4000


class Function:
    """A module as f(weights, z) in float64, whether or not it has anything to train."""

    def __init__(self, module: nn.Module, example: Points, results: int, name: str) -> None:
        try:
            self.flat = FlatNetwork(module, example) if trainable(module) else None
            self._fixed = None if self.flat else private_copy(module).to(example.device).to(example)
            self.first_weights = (read_weights(module) if self.flat else example[0, :0]).to(example)
            width = self(self.first_weights, example).shape[1]
        except (RuntimeError, TypeError, IndexError, ValueError) as error:
            raise TorchemError(
                f"The {name} module fails on a batch of shape {tuple(example.shape)}, whose "
                f"columns are the states and then the inputs: {error}"
            ) from error
        if width != results:
            raise TorchemError(f"The {name} module gives {width} columns, but must give {results}.")

    def __call__(self, weights: Tensor, z: Points) -> Tensor:
        if self._fixed is not None:
            return self._fixed(z.clone()).reshape(len(z), -1).double()
        assert self.flat is not None
        return self.flat.differentiable(weights, z)


@dataclass(frozen=True, eq=False)
class Neural(Map):
    """A map given by the user's own module."""

    form = "module"
    #: A trainable module sees standard units, and a fixed one the user's own.
    arguments: Scaling
    results: Scaling
    #: No file holds a module, so after loading it comes from the settings: see `with_module`.
    function: Function = field(default=None, metadata=UNSAVED)  # type: ignore[assignment]

    def with_module(self, module: nn.Module, name: str) -> Self:
        example = 0 * self.arguments.offset.expand(3, -1)
        return replace(self, function=Function(module, example, len(self.results.scale), name))

    def _at(self, weights: Tensor, z: Points) -> Tensor:
        return self.results.undo(self.function(weights, self.arguments.apply(z)))

    def __call__(self, z: Points) -> Tensor:
        with torch.set_grad_enabled(z.requires_grad):
            return self._at(self.weights, z)

    @torch.enable_grad()
    def slopes(self, z: Points) -> Tensor:
        leaf = z.clone().requires_grad_()
        totals = self._at(self.weights, leaf).sum(0) + 0 * leaf.sum()
        return torch.stack([torch.autograd.grad(t, leaf, retain_graph=True)[0] for t in totals], 1)

    def jacobians(self, z: Points) -> tuple[Tensor, Tensor]:
        if self.function.flat is None:
            return self.slopes(z), z.new_empty(len(z), len(self.results.scale), 0)
        jacobian = self.function.flat.jacobian(self.weights, self.arguments.apply(z))
        return self.slopes(z), jacobian * self.results.scale[:, None]

    def errors(self, pairs: Pairs) -> Tensor:
        z, results, rest = _cubature(pairs)
        gaps = results - self(z)
        return gaps.T @ gaps / len(gaps) + rest

    def fitted(self, pairs: Pairs, noise: Tensor, steps: int = STEPS) -> tuple[Self, Tensor]:
        """Minimise Σ ⟨e' noise⁻¹ e⟩ + |weights|² by L-BFGS, with ⟨·⟩ taken by cubature."""
        if not len(self.weights):
            return self, self.errors(pairs)
        rows = len(pairs.cross)
        z, results, _ = _cubature(pairs, every=-(-rows // MOST_ROWS))
        precision = torch.linalg.pinv(noise, hermitian=True)
        weights = self.weights.clone().requires_grad_()
        optimiser = torch.optim.LBFGS([weights], max_iter=steps, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            gaps = results - self._at(weights, z)
            # The second term is a unit Gaussian prior on the weights.
            total = (gaps @ precision * gaps).sum(1).mean() + weights @ weights / rows
            total.backward()
            return total

        optimiser.step(loss)
        new = self.with_weights(weights.detach()) if weights.isfinite().all() else self
        return new, new.errors(pairs)


def _cubature(pairs: Pairs, every: int = 1) -> tuple[Tensor, Tensor, Tensor]:
    """The points mean ± √n·(each column of V's root), and the expected result at each.

    Also the mean covariance of the results given the arguments.
    """
    rows = slice(0, None, every)
    (z, V), (results, covariance) = pairs.argument.take(rows), pairs.result.take(rows)
    root = square_root(V)
    root = root[:, :, root.abs().amax((0, 1)) > 0] if root.any() else root[:, :, :1]
    along = torch.linalg.pinv(root) @ pairs.cross[rows]
    radius = root.shape[2] ** 0.5
    points = z[:, None] + radius * torch.cat([root.mT, -root.mT], 1)
    expected = results[:, None] + radius * torch.cat([along, -along], 1)
    return points.flatten(0, 1), expected.flatten(0, 1), (covariance - along.mT @ along).mean(0)
