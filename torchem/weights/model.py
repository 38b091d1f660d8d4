"""`StateSpaceModel`: a network whose weights are the state of a state-space model."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchem.core import storage
from torchem.core.arguments import choice, count, flag
from torchem.core.arrays import as_inputs, as_times, by_name
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL
from torchem.core.labels import checked_classes
from torchem.core.prediction import OnlineFit, Prediction, SmoothedFit
from torchem.errors import TorchemError
from torchem.numerics.gaussian import Covariance, dense, diagonal
from torchem.numerics.jacobians.flat import trainable
from torchem.weights import checks, settings, sizing
from torchem.weights.drift_report import DriftReport, drift_report
from torchem.weights.e_step.problem import Expectations
from torchem.weights.m_step.method import Method
from torchem.weights.online.learner import OnlineLearner
from torchem.weights.online.rules import RULES
from torchem.weights.smooth import smoothed_fit

_LARGEST_DENSE = 10_000


class StateSpaceModel(OnlineLearner):
    """Trains `network` by EM, learning the noise R and the drift Q along with the weights.

    Args:
        network: Any module that maps a batch of inputs to a batch of outputs.
        method: "calibrated", or "classic" for the original paper's algorithm.
        likelihood: How the targets scatter around the output.
        covariance: The form of the weights' covariance; "auto" picks by size and free memory.
        drift: False says that the rows are independent, so Q = 0.
        standardize: False lets the network see the data in the user's own units.
        classes: The labels, in the order of the outputs, where the first rows may not show all.
        adapt: How `update` adapts Q and R.
        warmup: The rows on which `update` first back-propagates, when there was no `fit`.
        R, Q, A, mu, Pi: Starting values: a number, a vector or a matrix each.
        structure: How each of those is learned, such as `{"R": "fixed", "Q": "scalar"}`.

    A subclass may replace `transition`, `make_likelihood` or any of the `update_*` methods.
    """

    def __init__(
        self,
        network: nn.Module,
        method: str = "calibrated",
        likelihood: str = "gaussian",
        covariance: str = "auto",
        drift: bool = True,
        *,
        standardize: bool = True,
        classes: Sequence[Any] | None = None,
        adapt: str = "em",
        warmup: int = 0,
        R: Any = None,
        Q: Any = None,
        A: Any = None,
        mu: Any = None,
        Pi: Any = None,
        structure: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__()
        checks.check_network(network)
        self.network = network
        self.method = choice("method", method, settings.STRUCTURES)
        self.likelihood = choice("likelihood", likelihood, settings.LIKELIHOODS)
        self.covariance = choice("covariance", covariance, sizing.CHOICES)
        self.drift = flag("drift", drift)
        self.standardize = flag("standardize", standardize)
        self.adapt = choice("adapt", adapt, RULES)
        self.warmup = warmup and count("warmup", warmup)
        #: Plain values of the user's own, saved with the model.
        self.metadata: dict[str, Any] = {}
        if classes is not None and self.likelihood not in ("bernoulli", "categorical"):
            raise TorchemError("classes needs likelihood='bernoulli' or 'categorical'.")
        if self.likelihood in ("bernoulli", "categorical"):
            checks.warn_if_squashed(network)
        self._classes = None if classes is None else checked_classes(classes)
        self._chosen_structure = dict(structure or {})
        self._structure = settings.full_structure(
            self.method, self._chosen_structure, drift, self.likelihood
        )
        values = {"R": R, "Q": Q, "A": A, "mu": mu, "Pi": Pi}
        self._given = settings.given_values(values, drift, self.likelihood)

    def fit(
        self,
        x: Any,
        y: Any,
        times: Any = None,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        progress: bool = True,
    ) -> Self:
        """Train from the network's present weights. `tol=0` runs all `max_iter` iterations."""
        self._first_rows(x, y, times)  # Bad data is reported before the slow import.
        self._fit((x, y) if times is None else (x, y, times), max_iter, tol, progress)
        return self

    @torch.inference_mode(False)
    def predict(self, x: Any, times: Any = None) -> Prediction:
        """From the latest weights: at the given times, or else one step after the last row."""
        posterior, units = self._fitted(), self._units
        inputs = units.x(as_inputs(by_name(x, self._columns["x"], "x")))
        self._check_clock(times)
        when = as_times(times, len(inputs))
        ahead = torch.ones(len(inputs), dtype=torch.float64, device=units.device)
        if when is not None:
            ahead = ((when.to(ahead) - posterior.last_time) / units.time_step).clamp(min=0)
        network = self._function(inputs)
        f, V = posterior.output_moments(network, network.encode(inputs), ahead)
        law = self.make_likelihood().law(f, V, posterior.parameters.R, units.targets)
        return Prediction(law, units.layout)

    @torch.inference_mode(False)
    def update(self, x: Any, y: Any, times: Any = None) -> OnlineFit:
        """Row by row, predict and then learn. Returns those predictions. Needs no `fit` first."""
        return self._update(x, y, times)

    @torch.inference_mode(False)
    def smooth(self, x: Any, y: Any, times: Any = None) -> SmoothedFit:
        """The weights' path through these rows and the fit along it. The model does not change."""
        method, found, _, restore = self._path_through(x, y, times)
        return smoothed_fit(method.problem, found, self._fitted().uncertainty, self._units, restore)

    @torch.inference_mode(False)
    def drift_report(self, x: Any, y: Any, times: Any = None) -> DriftReport:
        """Whether these rows drift, when, and in which layer. The model does not change."""
        method, found, when, _ = self._path_through(x, y, times)
        return drift_report(method, found, when, list(trainable(self.network)))

    def _path_through(
        self, x: Any, y: Any, times: Any
    ) -> tuple[Method, Expectations, Tensor, Tensor]:
        """The method, its result, the rows' sorted times, and the index that unsorts them."""
        posterior = self._fitted()
        rows, restore = self._rows(x, y, times).in_time_order()
        when = rows.clock(posterior.first_time, self._units.time_step)
        method = self._method_for(rows, when, self._form_for(rows, self.covariance))
        # On the training rows, going further than the fit would undo its choice of where to stop.
        enough = posterior.objective if rows.matches(posterior.fingerprint) else math.inf
        start = posterior.sketched_path(method.path_times(when))
        return method, method.path_under(posterior.parameters, start, enough), when, restore

    def save(self, path: str | os.PathLike[str]) -> None:
        self._fitted()
        storage.save(self, path)

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, other than the network."""
        names = ("method", "likelihood", "covariance", "drift", "standardize", "adapt", "warmup")
        chosen = {name: getattr(self, name) for name in names} | {"classes": self._classes}
        return chosen | self._given | {"structure": dict(self._chosen_structure)}

    @property
    def input_relevance(self) -> Tensor:
        """Each input's share of the first layer's prior spread. Useless inputs are near zero."""
        if (relevance := self._fitted().relevance) is None:
            raise TorchemError(
                "Input relevance needs a finished fit() of a network whose inputs go straight "
                "into a trainable nn.Linear."
            )
        return relevance.reshape(self._units.input_shape).to(self._units.layout.dtype)

    @property
    def R(self) -> Tensor:
        """The noise covariance, in the targets' units."""
        R = self._fitted().parameters.R * self._units.noise_scale
        return dense(self._as_given("R", R)).to(self._units.layout.dtype)

    @property
    def Q(self) -> Tensor:
        """The weights' drift per unit of time, scaled so that G Q G' is in the targets' units."""
        Q = self._as_given("Q", self._fitted().parameters.Q * self._units.drift_scale)
        return _matrix(Q.to(self._units.layout.dtype))

    @property
    def trace_Q(self) -> float:
        return float(diagonal(self._fitted().parameters.Q).sum()) * self._units.drift_scale

    @property
    def A(self) -> Tensor:
        parameters = self._fitted().parameters
        return _matrix(torch.ones_like(parameters.mu) if parameters.A is None else parameters.A)

    @property
    def mu(self) -> Tensor:
        return self._fitted().parameters.mu.clone()

    @property
    def Pi(self) -> Tensor:
        return _matrix(self._fitted().parameters.Pi)

    def _as_given(self, name: str, matrix: Tensor) -> Tensor:
        """A fixed value comes back to the last bit, which a trip through the units would not."""
        if self._structure[name] != "fixed" or name not in self._given:
            return matrix
        given = self._given[name].to(matrix)
        return given if given.ndim else given.expand(len(matrix))


def _matrix(covariance: Covariance) -> Tensor:
    """A diagonal matrix too large to hold whole is a sparse tensor."""
    size = len(covariance)
    if covariance.ndim == 2 or size <= _LARGEST_DENSE:
        return dense(covariance)
    places = torch.arange(size, device=covariance.device).expand(2, -1)
    return torch.sparse_coo_tensor(places, covariance, check_invariants=False).coalesce()
