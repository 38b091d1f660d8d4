"""`BatchTrainer`: one run of EM over a network's weights, on rows that it holds until the end."""

import logging
import math
from contextlib import suppress
from typing import Any

import torch

from torchem.core.arrays import check_observed, warn_if_few
from torchem.core.contract import Record
from torchem.core.labels import Labels
from torchem.core.rows import Rows
from torchem.errors import TorchemError
from torchem.numerics.gaussian import dense, diagonal
from torchem.weights import checks
from torchem.weights.e_step.problem import Expectations, Parameters
from torchem.weights.e_step.smoothing import set_aside
from torchem.weights.e_step.static import StaticPass
from torchem.weights.m_step.method import Method
from torchem.weights.posterior import Posterior, noise_of
from torchem.weights.setup import Setup
from torchem.weights.state import Run, State
from torchem.weights.units import Units


class BatchTrainer:
    """Carries on the run in `state`, or else starts a new state. The rows are in time order."""

    def __init__(
        self, setup: Setup, state: State | None, rows: Rows, labels: Labels | None
    ) -> None:
        self._setup, self._times = setup, rows.clock()
        if state is None or state.run is None:
            self._start(rows, labels)
            return
        if not rows.matches(state.run.fingerprint):
            raise TorchemError("The run being resumed was trained on other data than these rows.")
        self.state, self.run, state.flat = state, state.run, None
        self.method = setup.method(setup.problem(state, rows, self._times, self.run.form))
        self.method.course = self.run.course

    def _start(self, rows: Rows, labels: Labels | None) -> None:
        setup, settings = self._setup, self._setup.settings
        check_observed(rows.y)
        warn_if_few(int((~rows.y.isnan()).sum()))
        if settings.drift:
            checks.warn_if_sorted(rows.x, rows.y, timed=rows.times is not None)
        form = setup.form_for(rows)
        if settings.covariance == "auto":
            logging.getLogger("torchem").info("covariance='auto' picked %r.", form)
        self.state = setup.new_state(rows, labels)
        self.state.stream.remember(rows, self._times)
        self.method = setup.method(setup.problem(self.state, rows, self._times, form))
        weights, given = setup.starting_values(self.state.units)
        first = self.method.start(weights, given)
        if settings.structure["Q"] == "full":
            first = first._replace(Q=dense(first.Q))
        self.run = Run(first, weights, first, weights, self.method.course, rows.fingerprint(), form)
        self.state.run = self.run

    def e_step(self) -> Expectations | None:
        """None if the iteration diverged, and the run is then back at its best state."""
        run = self.run
        with suppress(torch.linalg.LinAlgError):
            found = self.method.e_step(run.parameters, run.path)
            if math.isfinite(found.log_likelihood) and found.outputs.isfinite().all():
                return found
        run.parameters, run.path = run.best_parameters, run.best_path
        return None

    def m_step(self, found: Expectations, updates: Any) -> Record:
        """`updates` has the `update_*` methods, which a subclass of the model may replace."""
        run, old, merit = self.run, found.parameters, self.method.merit(found)
        if merit > run.best_merit:
            run.best_parameters, run.best_path, run.best_merit = old, set_aside(found.path), merit
        self._adopt(found, final=False)
        learns = {name: one != "fixed" for name, one in self._setup.settings.structure.items()}
        A = updates.update_A(found) if learns["A"] else old.A
        mu = updates.update_mu(found) if learns["mu"] else old.mu
        new = Parameters(
            R=updates.update_R(found) if learns["R"] else old.R,
            Q=updates.update_Q(found, A) if learns["Q"] else old.Q,
            A=A,
            mu=mu,
            Pi=updates.update_Pi(found, mu) if learns["Pi"] else old.Pi,
        )
        run.parameters, run.path = self.method.proceed(new, found.path, merit)
        run.course = self.method.course
        return _record(self.method, self.state.units, found)

    def end(self) -> None:
        run, self.state.run = self.run, None
        if self.state.posterior is not None:
            run.path = run.best_path  # The last path may be very large, and is of no more use.
            self._adopt(self.method.settle(run.best_parameters, run.best_path), final=True)

    def _adopt(self, found: Expectations, final: bool) -> None:
        posterior = Posterior.of(self.method, found, self._times, self.run.fingerprint, final)
        self._setup.adopt(self.state, posterior)


def _record(method: Method, units: Units, expectations: Expectations) -> Record:
    """The figures of one iteration, in the user's units, for the parameters it ran with."""
    Q = diagonal(expectations.parameters.Q)
    problem, examined = method.problem, method.examined
    scale, smoothed, counts = units.targets.scale, expectations.smoothed, problem.counts
    squares = problem.errors(expectations.outputs).square().sum(0)
    figures = {
        "log_likelihood": expectations.log_likelihood - float(counts @ scale.log()),
        "trace_Q": float(Q.sum()) * units.drift_scale,
        "drift_ratio": float(smoothed.sensitivity @ Q / examined.counts.sum()),
        "train_mse": float((squares / counts) @ scale.square()),
    }
    if isinstance(smoothed, StaticPass):
        inflation = 1 + smoothed.leverage / examined.counts
    else:
        # Early rows mostly show the prior; the last quarter shows what the filter settles to.
        late = examined.observed & (examined.observed.cumsum(0) > 0.75 * examined.counts)
        variances = expectations.tracked.innovation_covariances.diagonal(dim1=1, dim2=2)
        inflation = variances.where(late, math.nan).nanmedian(0).values.nan_to_num(1.0)
    noise = noise_of(problem, expectations).diagonal() * scale.square()
    for name, values in (("R", noise), ("innovation_variance", noise * inflation)):
        figures |= {f"{name}_{index}": value for index, value in enumerate(values.tolist())}
    return figures
