"""EM over a network's weights: the steps that `EMLoop` drives, and the state they keep."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchem.core.arrays import (
    as_inputs,
    by_name,
    check_observed,
    column_names,
    kind_of_times,
    warn_if_few,
)
from torchem.core.contract import EMModel, Record
from torchem.core.labels import Label, Labels
from torchem.errors import TorchemError
from torchem.numerics.gaussian import Covariance, dense
from torchem.numerics.jacobians.flat import FlatNetwork, read_weights, trainable, write_weights
from torchem.weights import checks, settings, sizing
from torchem.weights.e_step.problem import Expectations, Parameters, Problem
from torchem.weights.likelihoods import Likelihood
from torchem.weights.m_step.choice import method_for
from torchem.weights.m_step.method import Method
from torchem.weights.online.repeats import history_of
from torchem.weights.posterior import Posterior
from torchem.weights.rows import Rows, joined
from torchem.weights.run import Run, record
from torchem.weights.units import Units, as_batch


class WeightEM(EMModel):
    """The training half of `StateSpaceModel`, which documents the attributes."""

    _patience = 20
    network: nn.Module
    method: str
    likelihood: str
    covariance: str
    drift: bool
    standardize: bool
    _classes: list[Label] | None
    _structure: dict[str, str]
    _given: dict[str, Tensor]
    _units: Units

    def __init__(self) -> None:
        super().__init__()
        #: The names of x's and y's columns, and the `kind_of_times` that the model started with.
        self._columns: dict[str, Any] = {"x": None, "y": None}
        self._posterior: Posterior | None = None
        #: What online learning carries from one call to the next; see `online.learner`.
        self._stream: dict[str, Any] = {}
        self._flat: FlatNetwork | None = None
        self._run: Run | None = None
        self._training: _Training | None = None

    @property
    def chosen_covariance(self) -> str:
        """The form that the fit uses: what "auto" picked."""
        return self._run.form if self._run else self._fitted().uncertainty.form

    # What a subclass may replace. All of it works in standard units.

    def make_likelihood(self) -> Likelihood:
        return settings.LIKELIHOODS[self.likelihood]()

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
        batch = joined(batches)
        rows, labels = self._first_rows(*batch)
        rows, _ = rows.to(device or next(self.network.parameters()).device).in_time_order()
        times = rows.clock()
        self._flat = None
        if self._run is None:
            self._start(rows, times, labels)
            self._note_columns(*batch)
            return
        if not rows.matches(self._run.fingerprint):
            raise TorchemError("The run being resumed was trained on other data than these rows.")
        self._training = _Training(self._method_for(rows, times, self._run.form), times)
        self._method.memory = self._run.memory

    def _first_rows(self, x: Any, y: Any, times: Any = None) -> tuple[Rows, Labels | None]:
        """Checked rows to start from, and the classes among them."""
        labels = None
        if self.likelihood in ("bernoulli", "categorical"):
            example = as_batch(self.network, as_inputs(x)[:3])
            device = next(self.network.parameters()).device
            outputs = checks.flat_network(self.network, example.to(device), None).outputs
            labels = Labels.of(y, outputs, self.likelihood == "categorical", self._classes)
        return self._checked(x, y, times, labels), labels

    def _checked(self, x: Any, y: Any, times: Any, labels: Labels | None) -> Rows:
        rows = Rows.checked(x, y if labels is None else labels.encode(y), times)
        if self.likelihood == "poisson":
            checks.check_counts(rows.y)
        return rows

    def _note_columns(self, x: Any, y: Any, times: Any = None) -> None:
        self._columns = {"x": column_names(x), "y": column_names(y), "times": kind_of_times(times)}

    def _check_clock(self, times: Any) -> None:
        # Numbers may stand for days, as they do in a run from a table.
        kinds = self._columns.get("times", "numbers"), kind_of_times(times)
        if kinds == ("dates", "numbers"):
            raise TorchemError("The model was trained with dates, so times must be dates too.")
        if kinds == (None, "dates"):
            raise TorchemError("The model was trained without times, so it counts rows, not dates.")

    def _rows(self, x: Any, y: Any, times: Any = None) -> Rows:
        """Checked rows for a model that has started."""
        self._check_clock(times)
        x, y = by_name(x, self._columns["x"], "x"), by_name(y, self._columns["y"], "y")
        return self._checked(x, y, times, self._units.layout.labels).to(self._units.device)

    def _start(self, rows: Rows, times: Tensor, labels: Labels | None) -> None:
        check_observed(rows.y)
        warn_if_few(int((~rows.y.isnan()).sum()))
        if self.drift:
            checks.warn_if_sorted(rows.x, rows.y, timed=rows.times is not None)
        form = self._form_for(rows, self.covariance)
        if self.covariance == "auto":
            logging.getLogger("torchem").info("covariance='auto' picked %r.", form)
        self.history, self.converged, self._posterior = [], False, None
        self._take_units(rows, labels)
        method = self._method_for(rows, times, form)
        self._training, self._stream = _Training(method, times), history_of(rows, times)
        weights = read_weights(self.network).to(self._units.device)
        parameters = method.start(weights, self._starting_values(len(weights)))
        if self._structure["Q"] == "full":
            parameters = parameters._replace(Q=dense(parameters.Q))
        self._run = Run(
            parameters, weights, parameters, weights, method.memory, rows.fingerprint(), form
        )

    def _take_units(self, rows: Rows, labels: Labels | None, place: bool = True) -> None:
        scale_y = self.standardize and self.make_likelihood().has_noise
        units = Units.of(self.network, rows, labels, self.standardize, scale_y)
        if place and hasattr(self.network, "initialise_from"):
            self.network.initialise_from(units.x(rows.x))  # type: ignore[operator]
        self._flat = checks.flat_network(self.network, units.x(rows.x[:3]), rows.y)
        self._units = units

    def _starting_values(self, size: int) -> dict[str, Tensor]:
        given = self._given | {"A": self.transition()} | ({} if self.drift else {"Q": 0.0})
        return settings.in_standard_units(given, self._structure, self.method, self._units, size)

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
        run.parameters, run.path = run.best_parameters, run.best_path
        return self._rolled_back()

    def end(self) -> None:
        run, training = self._run, self._training
        if run is not None and training is not None and self.history:
            run.path = run.best_path  # The last path may be very large, and is of no more use.
            best = training.method.settle(run.best_parameters, run.best_path)
            self._adopt(
                Posterior.of(training.method, best, training.times, run.fingerprint, final=True)
            )
        self._run = self._training = None

    def score_batch(self, batch: Any) -> Record:
        if self._posterior is None:
            return {}
        rows, units = self._rows(*joined([batch])), self._units
        x = units.x(rows.x)
        network = self._function(x)
        outputs = self.make_likelihood().mean(network(self._posterior.mean, network.encode(x)))
        errors = (units.y(rows.y) - outputs) * units.targets.scale
        return {"mse": float(errors.square().nanmean(0).nansum())}

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": [dict(figures) for figures in self.history],
            "converged": self.converged,
            "columns": dict(self._columns),
            "units": self._posterior and self._units.state(),
            "posterior": self._posterior and self._posterior.state(),
            "stream": dict(self._stream),
            "run": self._posterior and self._run and self._run.state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history = [dict(figures) for figures in state["history"]]
        self.converged, self._columns = state["converged"], dict(state["columns"])
        self._run = state["run"] and Run.from_state(state["run"])
        self._stream, self._flat, self._posterior = dict(state["stream"]), None, None
        if state["posterior"] is not None:
            posterior = Posterior.from_state(state["posterior"])
            checks.check_size(self.network, len(posterior.mean))
            self._units = Units.from_state(state["units"])
            self._adopt(posterior)

    def _name_columns(self, inputs: list[str], targets: list[str]) -> None:
        self._columns = self._columns | {"x": inputs or None, "y": targets}

    def _forget_run(self) -> None:
        self._run = None

    def _label(self) -> str:
        return f"{self.chosen_covariance} covariance"

    def _stalled(self, least_gain: float, since: int = 0) -> bool:
        return self._method.settled_for >= self._patience and super()._stalled(least_gain)

    def _observed_count(self) -> int:
        return int(self._method.problem.counts.sum())

    @property
    def _method(self) -> Method:
        assert self._training is not None, "EM steps come between begin() and end()"
        return self._training.method

    def _form_for(self, rows: Rows, requested: str, streaming: bool = False) -> str:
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
        if streaming:
            size = size._replace(rows=size.weights, drift=False, classic=False, transition=False)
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


class _Training(NamedTuple):
    method: Method
    times: Tensor
