"""What a model returns: a distribution for every entry of every row, in the user's units."""

import copy
from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchem.core.arguments import count, seed_of, suggesting
from torchem.core.distributions import Mixture, Normal, Placed, Predictive
from torchem.data.arrays import as_targets, as_tensor, by_name, is_surely_finite
from torchem.data.labels import Label, Labels, Layout
from torchem.errors import TorchemError


def seeded(seed: int | None) -> torch.Generator:
    """Without a seed, it follows torch's own generator."""
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed_of(seed)
    return torch.Generator().manual_seed(seed)


class Joint(Protocol):
    """What a prediction needs of the joint posterior of its rows."""

    def copula(self, draws: int, random: torch.Generator, /) -> Tensor:
        """Standard normals, shaped (draws, rows, outputs), that correlate as the targets do."""

    def model_share(self) -> Tensor:
        """Of each entry's variance."""


@suggesting
class Prediction:
    """The predictive distribution of some rows. `std` includes the noise, as intervals do.

    For classes, `mean` is a probability, and `interval` bounds that probability.
    """

    #: Of the targets, if they have any.
    _names: Sequence[str] = ()
    _joint: Joint | None = None

    def __init__(self, predictive: Predictive, layout: Layout) -> None:
        self._predictive, self._layout = predictive, layout
        #: The expected value of each entry, shaped like the training targets.
        self.mean = layout.shown(predictive.mean)
        #: The standard deviation of a new observation about that.
        self.std = layout.shown(predictive.variance.sqrt())
        if is_surely_finite(self.mean) and is_surely_finite(self.std):
            return
        if not (sound := (self.mean + self.std).isfinite()).all():
            raise TorchemError(
                f"The prediction for row {int((~sound).nonzero()[0, 0])} is not finite. Its inputs "
                "lie too far from the training data, or the run ahead is too long."
            )

    @staticmethod
    def normal(mean: Tensor, std: Tensor) -> "Prediction":
        """A Gaussian for each entry of `mean`, which is shaped (rows, ...). `std` broadcasts."""
        flat = (part.expand_as(mean).reshape(len(mean), -1).double() for part in (mean, std**2))
        return Prediction(Normal(*flat), Layout(tuple(mean.shape[1:]), mean.dtype))

    @staticmethod
    def mixture(parts: Sequence["Prediction"], shares: Tensor) -> "Prediction":
        """Of predictions for the same rows, with `shares` shaped (parts,) or (rows, parts)."""
        weights = shares.to(parts[0]._predictive.mean).expand(len(parts[0].mean), -1).T
        return Prediction(Mixture([part._predictive for part in parts], weights), parts[0]._layout)

    @classmethod
    def _placed(cls, each: Sequence[Self], places: Sequence[Tensor], rows: int) -> "Prediction":
        alike = all(type(part) is cls for part in each)
        whole = copy.copy(each[0]) if alike else Prediction(each[0]._predictive, each[0]._layout)
        whole._predictive = joined = Placed([part._predictive for part in each], places, rows)
        for name in [name for name, value in vars(whole).items() if isinstance(value, Tensor)]:
            setattr(whole, name, joined.gathered([getattr(part, name) for part in each]))
        return whole

    @property
    def _size(self) -> int:
        return len(self.mean)

    def _with(self, predictive: Predictive) -> Self:
        """The same rows under another distribution."""
        other = copy.copy(self)
        Prediction.__init__(other, predictive, self._layout)
        other._joint = None
        return other

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mean}, std={self.std})"

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of the central interval of probability `level`, each shaped like `mean`."""
        if not 0 < level < 1:
            raise TorchemError(f"The level must lie between 0 and 1, such as 0.95; got {level}.")
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)

    def _quantile(self, probability: float) -> Tensor:
        return self._layout.shown(self._predictive.quantile(probability))

    def quantile(self, probabilities: Any) -> Tensor:
        """Shaped like `mean`. A list of `probabilities` adds a first axis, as in torch's."""
        wanted = as_tensor(np.asarray(probabilities, dtype=float), "probabilities")
        if wanted.ndim > 1 or not ((wanted > 0) & (wanted < 1)).all():
            raise TorchemError(f"Give probabilities between 0 and 1, not {probabilities}.")
        quantiles = torch.stack([*map(self._quantile, wanted.tolist())])
        return quantiles if np.ndim(probabilities) else quantiles[0]

    def sample(self, draws: int = 1, seed: int | None = None) -> Tensor:
        """Random observations, shaped (draws, *mean.shape). A `seed` repeats them.

        After a network's `predict`, the rows of a draw share one draw of the weights, so totals get
        the right spread. Other predictions' rows are independent. For classes the draws are ones
        and zeros, whose average tends to `mean`.
        """
        mean, labels, random = self._predictive.mean, self._layout.labels, seeded(seed)
        shape = 2, count("draws", draws), *mean.shape
        uniforms = torch.rand(shape, generator=random, dtype=torch.float64, device="cpu").to(mean)
        if self._joint is not None:
            # A Gaussian copula: each entry keeps its own distribution.
            uniforms[0] = torch.special.ndtr(self._joint.copula(draws, random))
        uniforms = uniforms.clamp(1e-300, 1 - 1e-16)
        if labels is not None and labels.exclusive:
            chosen = (mean.log() - (-uniforms[0].log()).log()).argmax(2)  # The Gumbel-max trick.
            observations = one_hot(chosen, mean.shape[1]) + 0 * mean
        else:
            observations = self._predictive.draw(uniforms)
        return observations.reshape(draws, *self.mean.shape).to(self.mean.dtype)

    @property
    def model_variance(self) -> Tensor:
        """The part of `std`² that more data would remove: the epistemic one. Shaped like `mean`."""
        if self._joint is None:
            raise TorchemError(
                "Only a network's predict() tells the model's variance from the noise."
            )
        return self._layout.shown(self._joint.model_share() * self._predictive.variance)

    @property
    def noise_variance(self) -> Tensor:
        """The rest of `std`²: the aleatoric part."""
        return self.std.square() - self.model_variance

    def __getstate__(self) -> dict[str, Any]:
        """Without the model."""
        return vars(self) | {"_joint": None}

    def log_prob(self, y: Any) -> Tensor:
        """The log-density of each entry of y, shaped like `mean`, or of each label, (rows,).

        It is NaN where y is missing.
        """
        labels = self._layout.labels
        y = by_name(y, self._names) if hasattr(y, "columns") else y
        targets = as_targets(y if labels is None else labels.encode(y), len(self.mean))
        if targets.squeeze().shape != self.mean.squeeze().shape:
            raise TorchemError(
                f"y has shape {tuple(targets.shape)}, but the prediction {tuple(self.mean.shape)}."
            )
        targets = targets.to(self._predictive.mean).reshape(self._predictive.mean.shape)
        if labels is not None and labels.exclusive:
            return (self._predictive.mean.log() * targets).sum(1).to(self.mean.dtype)
        return self._layout.shown(self._predictive.log_prob(targets))

    @property
    def classes(self) -> list[Label]:
        """The labels, in the order of `probs`."""
        return list(self._labels().classes)

    @property
    def probs(self) -> Tensor:
        """Class probabilities, shaped (rows, classes), averaged over the weights' posterior."""
        probs = self._predictive.mean
        if not self._labels().exclusive:
            probs = torch.stack([1 - probs, probs], -1).squeeze(1)
        return probs.to(self.mean.dtype)

    @property
    def labels(self) -> np.ndarray:
        """The most probable class of each row, shaped (rows,)."""
        mixed = len({isinstance(label, str) for label in self.classes}) > 1
        top, places = (part.cpu().numpy() for part in self.probs.double().max(-1))
        labels = np.array(self.classes, object if mixed else None)[places]
        return np.where(np.isnan(top), np.array(None), labels) if np.isnan(top).any() else labels

    def _labels(self) -> Labels:
        if self._layout.labels is None:
            raise TorchemError("Only the 'bernoulli' and 'categorical' likelihoods have classes.")
        return self._layout.labels


class SmoothedFit(Prediction):
    """The fit along the smoothed path of the weights."""

    def __init__(
        self,
        predictive: Predictive,
        layout: Layout,
        weights: Tensor,
        innovations: Tensor,
        variance: Tensor,
    ) -> None:
        super().__init__(predictive, layout)
        #: One row of trainable weights per data row, in the order of `network.parameters()`.
        self.weights = weights.to(layout.dtype)
        #: Each row's error given only the rows before it, and that error's variance.
        self.innovations, self.innovation_variance = map(layout.shown, (innovations, variance))


class SmoothedStates(Prediction):
    """The outputs given all the rows, missing ones included, and the hidden states behind them."""

    def __init__(
        self, predictive: Predictive, layout: Layout, states: Tensor, std: Tensor, total: float
    ) -> None:
        super().__init__(predictive, layout)
        self.states, self.state_std = states.to(layout.dtype), std.to(layout.dtype)
        self.log_likelihood = total


class RegimePrediction(Prediction):
    """Rows of a model that switches between classes, with the probability of each class."""

    def __init__(
        self,
        predictive: Predictive,
        layout: Layout,
        probs: Tensor,
        names: list[Label] | None = None,
    ) -> None:
        super().__init__(predictive, layout)
        self._probs = probs.to(layout.dtype)
        #: The labels that the classes stand for, if the fit had any.
        self.class_names = names

    @property
    def probs(self) -> Tensor:
        return self._probs


class OnlineFit(Prediction):
    """Each row as it was predicted before the model learned from it."""

    def __init__(
        self,
        predictive: Predictive,
        layout: Layout,
        y: Tensor,
        learned: Tensor,
        doubted: Tensor | None = None,
    ) -> None:
        super().__init__(predictive, layout)
        self._y = y
        #: False for a row with no target, and for one that the model had already learned.
        self.learned = learned
        #: True for a row that was taken for an outlier when it came, and so hardly counted.
        self.doubted = torch.zeros_like(learned) if doubted is None else doubted

    @property
    def surprise(self) -> Tensor:
        """The standardised innovations' root mean square, shaped (rows,). Zero with no target."""
        squares = (self._y - self._predictive.mean).square() / self._predictive.variance
        return squares.nanmean(1).nan_to_num().sqrt().to(self.mean.dtype)


def placed(parts: Sequence[tuple[Prediction, Any]], rows: int) -> Any:
    """One prediction from several, each with the places of its rows. Other rows are NaN."""
    if parts[0][1].tolist() == [*range(rows)]:
        return parts[0][0]
    each, places = [part for part, _ in parts], [torch.as_tensor(at) for _, at in parts]
    return each[0]._placed(each, places, rows)


def concatenated(parts: Sequence[Prediction]) -> Any:
    """One prediction for the rows of several, one after another."""
    if not parts:
        raise TorchemError("The loader gives no batch.")
    if len(parts) == 1:
        return parts[0]
    sizes = [part._size for part in parts]
    return placed([*zip(parts, torch.arange(sum(sizes), device="cpu").split(sizes))], sum(sizes))
