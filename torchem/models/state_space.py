"""`StateSpaceModel`: a network whose weights are the state of a state-space model."""

import logging
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchem.errors import TorchemError, TorchemWarning
from torchem.inference.gaussian import Covariance, dense, diagonal
from torchem.inference.jacobians import FlatNetwork, read_weights, trainable, write_weights
from torchem.models import storage
from torchem.models.arrays import as_inputs, as_times, by_name, column_names
from torchem.models.base import DEFAULT_MAX_ITER, DEFAULT_TOL, EMModel, Record
from torchem.models.likelihoods import Gaussian
from torchem.models.prediction import Prediction, SmoothedFit
from torchem.models.weights import checks, settings, sizing
from torchem.models.weights.choice import method_for
from torchem.models.weights.method import Method
from torchem.models.weights.posterior import Posterior
from torchem.models.weights.problem import Expectations, Parameters, Problem
from torchem.models.weights.rows import Rows
from torchem.models.weights.run import Run, record
from torchem.models.weights.smooth import smoothed_fit
from torchem.models.weights.units import Units

_LARGEST_DENSE = 10_000
_LIKELIHOODS = {"gaussian": Gaussian}


class StateSpaceModel(EMModel):
    """Trains `network` by EM, learning the noise R and the drift Q along with the weights.

    Args:
        network: Any module that maps a batch of inputs to a batch of outputs.
        method: "calibrated", or "classic" for the original paper's algorithm.
        likelihood: How the targets scatter around the output.
        covariance: The form of the weights' covariance; "auto" picks by size and free memory.
        drift: False says that the rows are independent, so Q = 0.
        standardize: False lets the network see the data in the user's own units.
        R, Q, A, mu, Pi: Starting values: a number, a vector or a matrix each.
        structure: How each of those is learned, such as `{"R": "fixed", "Q": "scalar"}`.

    A subclass may replace `transition`, `make_likelihood` or any of the `update_*` methods.
    """

    _patience = 20

    def __init__(
        self,
        network: nn.Module,
        method: str = "calibrated",
        likelihood: str = "gaussian",
        covariance: str = "auto",
        drift: bool = True,
        *,
        standardize: bool = True,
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
        self.method = settings.choice("method", method, settings.STRUCTURES)
        self.likelihood = settings.choice("likelihood", likelihood, _LIKELIHOODS)
        self.covariance = settings.choice("covariance", covariance, sizing.CHOICES)
        self.drift = settings.flag("drift", drift)
        self.standardize = settings.flag("standardize", standardize)
        #: Plain values of the user's own, saved with the model.
        self.metadata: dict[str, Any] = {}
        self._chosen_structure = dict(structure or {})
        self._structure = settings.full_structure(method, self._chosen_structure, drift)
        values = {"R": R, "Q": Q, "A": A, "mu": mu, "Pi": Pi}
        self._given = settings.given_values(values, drift)
        self._columns: dict[str, list[str] | None] = {"x": None, "y": None}
        self._posterior: Posterior | None = None
        self._flat: FlatNetwork | None = None
        self._run: Run | None = None
        self._training: _Training | None = None
        self._units: Units

    def fit(
        self,
        x: Any,
        y: Any,
        times: Any = None,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        progress: bool = True,
    ) -> "StateSpaceModel":
        """Train from the network's present weights. `tol=0` runs all `max_iter` iterations."""
        from torchem.training.fit import fit  # Lightning takes seconds to import.

        batch = Rows.checked(x, y, times).batch()
        earlier, self._run = dict(vars(self)), None
        self._columns = {"x": column_names(x), "y": column_names(y)}
        try:
            fit(self, batch, max_iter, tol, progress)
        except TorchemError:
            vars(self).update(earlier)  # A refused call must not cost the earlier fit.
            raise
        return self

    @torch.inference_mode(False)
    def predict(self, x: Any, times: Any = None) -> Prediction:
        """From the latest weights: at the given times, or else one step after the last row."""
        posterior, units = self._fitted(), self._units
        inputs = units.x(as_inputs(by_name(x, self._columns["x"], "x")))
        when = as_times(times, len(inputs))
        ahead = torch.ones(len(inputs), dtype=torch.float64, device=units.device)
        if when is not None:
            ahead = ((when.to(ahead) - posterior.last_time) / units.time_step).clamp(min=0)
        network = self._function(inputs)
        mean, variance = posterior.output_moments(network, network.encode(inputs), ahead)
        std = (variance + posterior.parameters.R.diagonal()).sqrt() * units.targets.scale
        return Prediction(units.result(units.targets.undo(mean)), units.result(std))

    @torch.inference_mode(False)
    def smooth(self, x: Any, y: Any, times: Any = None) -> SmoothedFit:
        """The weights' path through these rows and the fit along it. The model does not change."""
        posterior, columns = self._fitted(), self._columns
        rows = Rows.checked(by_name(x, columns["x"], "x"), by_name(y, columns["y"], "y"), times)
        rows, restore = rows.to(self._units.device).in_time_order()
        when = rows.clock(posterior.first_time, self._units.time_step)
        method = self._method_for(rows, when, self._form_for(rows, self.covariance))
        # On the training rows, going further than the fit would undo its choice of where to stop.
        enough = posterior.objective if rows.matches(posterior.fingerprint) else math.inf
        start = posterior.sketched_path(method.path_times(when))
        found = method.path_under(posterior.parameters, start, enough)
        return smoothed_fit(method.problem, found, posterior.uncertainty, self._units, restore)

    def save(self, path: str | os.PathLike[str]) -> None:
        self._fitted()
        storage.save(self, path)

    @property
    def chosen_covariance(self) -> str:
        """The form that the fit uses: what "auto" picked."""
        return self._run.form if self._run else self._fitted().uncertainty.form

    @property
    def R(self) -> Tensor:
        """The noise covariance, in the targets' units."""
        R = self._fitted().parameters.R * self._units.noise_scale
        return dense(self._as_given("R", R)).to(self._units.result_like.dtype)

    @property
    def Q(self) -> Tensor:
        """The weights' drift per unit of time, scaled so that G Q G' is in the targets' units."""
        Q = self._as_given("Q", self._fitted().parameters.Q * self._units.drift_scale)
        return _matrix(Q.to(self._units.result_like.dtype))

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

    # What a subclass may replace. All of it works in standard units.

    def make_likelihood(self) -> Gaussian:
        return _LIKELIHOODS[self.likelihood]()

    def transition(self) -> Any:
        """The first A, as a number, a vector or a matrix. None is the identity."""
        return self._given.get("A")

    def update_R(self, expectations: Expectations) -> Tensor:
        return self._method.update_R(expectations)

    def update_A(self, expectations: Expectations) -> Tensor | None:
        return self._method.update_A(expectations)

    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        return self._method.update_Q(expectations, A)

    def update_mu(self, expectations: Expectations) -> Tensor:
        return self._method.update_mu(expectations)

    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance:
        return self._method.update_Pi(expectations, mu)

    # What `EMLoop` calls.

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        rows = Rows.joined(batches).to(device or next(self.network.parameters()).device)
        rows, _ = rows.in_time_order()
        times = rows.clock()
        self._flat = None
        if self._run is None:
            self._start(rows, times)
            return
        if not rows.matches(self._run.fingerprint):
            raise TorchemError("The run being resumed was trained on other data than these rows.")
        self._training = _Training(self._method_for(rows, times, self._run.form), times)
        self._method.memory = self._run.memory

    def _start(self, rows: Rows, times: Tensor) -> None:
        checks.check_observed(rows.y)
        if self.drift:
            checks.warn_if_sorted(rows.x, rows.y, timed=rows.times is not None)
        form = self._form_for(rows, self.covariance)
        if self.covariance == "auto":
            logging.getLogger("torchem").info("covariance='auto' picked %r.", form)
        self.history, self.converged, self._posterior = [], False, None
        self._units = units = Units.of(self.network, rows.x, rows.y, times, self.standardize)
        if hasattr(self.network, "initialise_from"):
            self.network.initialise_from(units.x(rows.x))  # type: ignore[operator]
        self._flat = checks.flat_network(self.network, units.x(rows.x[:3]), rows.y)
        method = self._method_for(rows, times, form)
        self._training = _Training(method, times)
        weights = read_weights(self.network).to(units.device)
        given = self._given | {"A": self.transition()}
        if not self.drift:
            given["Q"] = 0.0
        start = settings.in_standard_units(given, self._structure, self.method, units, len(weights))
        parameters = method.start(weights, start)
        if self._structure["Q"] == "full":
            parameters = parameters._replace(Q=dense(parameters.Q))
        self._run = Run(
            parameters, weights, parameters, weights, method.memory, rows.fingerprint(), form
        )

    def e_step(self) -> Expectations | None:
        """None if the iteration diverged."""
        assert self._run is not None
        try:
            expectations = self._method.e_step(self._run.parameters, self._run.path)
        except torch.linalg.LinAlgError:
            return None
        sound = math.isfinite(expectations.log_likelihood) and expectations.outputs.isfinite().all()
        return expectations if sound else None

    def m_step(self, expectations: Expectations | None) -> Record:
        if expectations is None:
            return self._roll_back()
        run, old = self._run, expectations.parameters
        assert run is not None and self._training is not None
        merit = self._method.merit(expectations)
        run.consider(expectations, merit)
        self._adopt(Posterior.of(self._method, expectations, self._training.times, run.fingerprint))
        learns = {name: structure != "fixed" for name, structure in self._structure.items()}
        A = self.update_A(expectations) if learns["A"] else old.A
        mu = self.update_mu(expectations) if learns["mu"] else old.mu
        new = Parameters(
            R=self.update_R(expectations) if learns["R"] else old.R,
            Q=self.update_Q(expectations, A) if learns["Q"] else old.Q,
            A=A,
            mu=mu,
            Pi=self.update_Pi(expectations, mu) if learns["Pi"] else old.Pi,
        )
        run.parameters, run.path = self._method.proceed(new, expectations.path, merit)
        return record(self._method, self._units, expectations)

    def _roll_back(self) -> Record:
        run = self._run
        assert run is not None
        if not self.history:
            raise TorchemError(
                "The first iteration gave no finite result. Check that the network's outputs and "
                "gradients are finite at its starting weights, and any starting R, Q, A or Pi."
            )
        warnings.warn(
            f"Iteration {len(self.history) + 1} diverged and was rolled back to the best state.",
            TorchemWarning,
            stacklevel=2,
        )
        run.parameters, run.path = run.best_parameters, run.best_path
        return dict(max(self.history, key=lambda figures: figures["log_likelihood"]))

    def end(self) -> None:
        run, training = self._run, self._training
        if run is not None and training is not None and self.history:
            best = training.method.settle(run.best_parameters, run.best_path)
            self._adopt(
                Posterior.of(training.method, best, training.times, run.fingerprint, final=True)
            )
        self._run = self._training = None

    def score_batch(self, batch: Any) -> Record:
        if self._posterior is None:
            return {}
        rows, units = Rows.joined([batch]), self._units
        x = units.x(rows.x)
        network = self._function(x)
        errors = units.y(rows.y) - network(self._posterior.mean, network.encode(x))
        return {"mse": float((errors * units.targets.scale).square().nanmean(0).nansum())}

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, other than the network."""
        names = ("method", "likelihood", "covariance", "drift", "standardize")
        chosen = {name: getattr(self, name) for name in names}
        return chosen | self._given | {"structure": dict(self._chosen_structure)}

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": [dict(figures) for figures in self.history],
            "converged": self.converged,
            "columns": dict(self._columns),
            "units": self._posterior and self._units.state(),
            "posterior": self._posterior and self._posterior.state(),
            "run": self._posterior and self._run and self._run.state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history = [dict(figures) for figures in state["history"]]
        self.converged, self._columns = state["converged"], dict(state["columns"])
        self._run = state["run"] and Run.from_state(state["run"])
        self._flat = self._posterior = None
        if state["posterior"] is not None:
            posterior = Posterior.from_state(state["posterior"])
            checks.check_size(self.network, len(posterior.mean))
            self._units = Units.from_state(state["units"])
            self._adopt(posterior)

    def _label(self) -> str:
        return f"{self.chosen_covariance} covariance"

    def _stalled(self, least_gain: float) -> bool:
        return self._method.settled_for >= self._patience and super()._stalled(least_gain)

    def _observed_count(self) -> int:
        return int(self._method.problem.counts.sum())

    @property
    def _method(self) -> Method:
        assert self._training is not None, "EM steps come between begin() and end()"
        return self._training.method

    def _form_for(self, rows: Rows, requested: str) -> str:
        transition = self.transition() is not None or self._structure["A"] != "fixed"
        matrices = any(
            name in ("Q", "Pi") and given.ndim == 2 for name, given in self._given.items()
        )
        size = sizing.Size(
            rows=len(rows.y),
            outputs=rows.y[0].numel(),
            weights=sum(weight.numel() for weight in trainable(self.network).values()),
            drift=self.drift,
            classic=self.method == "classic",
            transition=transition,
            coupled=transition or matrices or self._structure["Q"] == "full",
        )
        return sizing.choose(requested, size, sizing.free_memory(rows.y.device))

    def _method_for(self, rows: Rows, times: Tensor, form: str) -> Method:
        x, y, steps = self._units.x(rows.x), self._units.y(rows.y), self._units.steps(times)
        network = self._function(x)
        problem = Problem(network, self.make_likelihood(), network.encode(x), y, steps, form)
        return method_for(self.method, problem, self._structure)

    def _function(self, x: Tensor) -> FlatNetwork:
        if self._flat is None:
            self._flat = FlatNetwork(self.network, x[:3], split_frozen=True)
        return self._flat

    def _adopt(self, posterior: Posterior) -> None:
        self._posterior = posterior
        write_weights(self.network, posterior.mean)

    def _fitted(self) -> Posterior:
        if self._posterior is None:
            raise TorchemError("The model has not been trained yet: call fit() first.")
        return self._posterior

    def __getstate__(self) -> dict[str, Any]:
        # The private copy of the network may hold tensors from inside vmap, and is soon remade.
        return vars(self) | {"_flat": None, "_training": None}


def _matrix(covariance: Covariance) -> Tensor:
    """A diagonal matrix too large to hold whole is a sparse tensor."""
    size = len(covariance)
    if covariance.ndim == 2 or size <= _LARGEST_DENSE:
        return dense(covariance)
    places = torch.arange(size, device=covariance.device).expand(2, -1)
    return torch.sparse_coo_tensor(places, covariance, check_invariants=False).coalesce()


class _Training(NamedTuple):
    method: Method
    times: Tensor
