"""`SmootherMethod`: all the rows in memory, and a Kalman smoother of the weights through them."""

import logging
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchem.core.prediction import OnlineFit
from torchem.data.batches import Data
from torchem.data.labels import Labels
from torchem.data.rows import Rows
from torchem.numerics.gaussian import diagonal
from torchem.numerics.jacobians.flat import read_weights
from torchem.weights import class_moments
from torchem.weights.ahead import ByJacobian
from torchem.weights.calibration import Calibration
from torchem.weights.diagnostics import input_relevance
from torchem.weights.em.classic import SmootherEM
from torchem.weights.em.drift import warn_if_ordered
from torchem.weights.em.leave_one_out import Distinct, LeaveOneOut, without_own_rows
from torchem.weights.em.problem import Expectations
from torchem.weights.em.run import Run
from torchem.weights.em.varying_noise import with_extra_noise, with_varying_noise
from torchem.weights.forms import FORMS, CovarianceForm
from torchem.weights.gaps import Gaps
from torchem.weights.linearised import JacobianOutputs, Linearised
from torchem.weights.method import Figures, Method, check_first_rows, check_resumed
from torchem.weights.mix import Mix
from torchem.weights.online.cold_start import restarted_filter, start_restarted
from torchem.weights.online.update import update
from torchem.weights.replay import Replay
from torchem.weights.scaling.units import typical_step
from torchem.weights.smoothers import stretches
from torchem.weights.smoothers.interface import last_weights
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State
from torchem.weights.stream import Stream
from torchem.weights.unseen import Unseen, uncalibrated

#: The most points of a path that a posterior keeps.
KNOTS = 128


class SmootherMethod(Method[Expectations]):
    reads_batches = False
    em: SmootherEM

    def __init__(
        self,
        spec: Specification,
        state: State | None,
        data: Data,
        gaps: Gaps | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.spec = spec
        batch = data.joined()
        x = gaps.filled(batch.x) if gaps else batch.x
        #: The inputs as they were given, where some are missing.
        self._gappy = None if x is batch.x else batch.x
        rows, labels = spec.first_rows(batch._replace(x=x))
        self.observed_count = int((~rows.y.isnan()).sum())
        self._given, self._order = rows.to(device or rows.y.device).in_time_order()
        # Rows that may drift must keep their places in time.
        in_order = bool(spec.settings.drift) or spec.transition is not None
        self.distinct = Distinct.of(self._given, merge=not in_order)
        self._fingerprint = self._given.fingerprint()
        if state is None or state.run is None:
            self._start(labels)
            return
        check_resumed(self._given.matches(state.run.fingerprint, in_order))
        self.state, state.flat = state, None
        self.em = self._em(FORMS[state.run.form])
        self.em.progress = state.run.progress

    @classmethod
    def linearised(cls, spec: Specification, state: State, lasting: bool) -> Linearised:
        return ByJacobian(spec, state)

    @classmethod
    def update(cls, spec: Specification, state: State, data: Data) -> OnlineFit:
        return update(spec, state, Rows(*data.joined()))

    def fit_in_place(self) -> None:
        for _ in range(self.spec.schedule.patience):
            self.m_step(self.em.e_step(self.run.parameters, self.run.path), self.em)
        self.finish()

    def _em(self, form: CovarianceForm) -> SmootherEM:
        problem = self.spec.problem(
            self.state, self.distinct.rows, self.distinct.rows.clock(), form
        )
        most = self.spec.most_stretches(problem.size) * form.matrix.is_dense
        return self.spec.em(replace(problem, most_stretches=most))

    def _start(self, labels: Labels | None) -> None:
        spec, given, rows = self.spec, self._given, self.distinct.rows
        check_first_rows([rows.x], rows.y, self.observed_count)
        form = spec.form_for(rows, fitting=True)
        if spec.settings.covariance == "auto":
            logging.getLogger("torchem").info("covariance='auto' picked %r.", form.name)
        state, weights = spec.new_state(rows, labels)
        self.state = state
        state.units = state.units._replace(
            time_step=typical_step(given.clock()), weight=self.distinct.unit
        )
        self.em = self._em(form)
        values = spec.starting_values(state.units, self.em.problem, weights)
        state.restarted = restarted_filter(spec, state, read_weights(spec.network).to(weights))
        state.run = Run.of(self.em.start(weights, values), self._fingerprint, form.name)

    def _posterior(self, expectations: Expectations, final: bool = False) -> Posterior:
        em, path, times = self.em, expectations.path, self._given.clock()
        path_times = em.path_times(times)
        if em.problem.is_stretched(path):
            path_times = stretches.middles(path_times, len(path) - 1)
        count = 1 if path.ndim == 1 else min(KNOTS, len(path_times))
        steps = torch.linspace(0, len(path_times) - 1, count, device=times.device).long()
        return Posterior(
            parameters=expectations.parameters._replace(R=expectations.noise),
            mean=last_weights(path).clone(),
            covariance=em.covariance(expectations, final),
            first_time=float(times[0]),
            last_time=float(times[-1]),
            knot_times=path_times[steps],
            knots=path[None] if path.ndim == 1 else path[steps + 1],
            fingerprint=self._fingerprint,
            objective=expectations.log_likelihood + expectations.smoothed.log_det / 2,
            relevance=input_relevance(em, expectations) if final else None,
        )

    def _figures(self, expectations: Expectations) -> Figures:
        problem, rows, smoothed = self.em.problem, self.em.smoothed_rows, expectations.smoothed
        if smoothed.has_innovations:
            # Early rows mostly show the prior; the last quarter shows what the filter settles to.
            late = rows.observed & (rows.entry_counts.cumsum(0) > 0.75 * rows.counts)
            variances = expectations.in_order.innovation_covariances.diagonal(dim1=1, dim2=2)
            inflation = variances.where(late, math.nan).nanmedian(0).values.nan_to_num(1.0)
        else:
            inflation = 1 + smoothed.leverage / rows.counts
        noise = self.state.fitted.parameters.mean_noise.diagonal()
        drift = smoothed.sensitivity @ diagonal(expectations.parameters.Q)
        return Figures(
            log_likelihood=expectations.log_likelihood,
            counts=problem.counts,
            start=self.em.progress.start,
            mse=(expectations.errors.square() * problem.entry_counts).sum(0) / problem.counts,
            noise=noise,
            drift_ratio=float(drift / rows.counts.sum()),
            innovation_variance=noise * inflation,
        )

    def _finish(self, best: Run) -> None:
        spec, expectations = self.spec, self.em.finish(best.parameters, best.path)
        if self.em.calibrates and self.em.learns("R") and spec.likelihood.is_additive:
            if spec.settings.noise == "auto":
                expectations = with_varying_noise(self.em, expectations)
            if self._gappy is not None and self.em.smoothed_rows is self.em.problem:
                expectations = with_extra_noise(
                    self.em, expectations, self._gap_noise(expectations, self._gappy)
                )
        spec.adopt(self.state, self._posterior(expectations, final=True))
        self.state.left_out = self._leave_one_out(expectations)
        if spec.likelihood.has_labels and not spec.schedule.iterations:
            self._note_classes()
        start_restarted(spec, self.state, self._given)
        if spec.may_drift_later and self.distinct.rows.x is self._given.x:
            warn_if_ordered(self.em.smoothed_rows, expectations)
        self._calibrate(expectations)

    def _note_classes(self) -> None:
        state, problem = self.state, self.em.problem
        state.mix = Mix.of(
            problem.y, problem.weights, is_exclusive := problem.likelihood.is_exclusive
        )
        x, counts = self.distinct.rows.x, problem.entry_counts[:, 0]
        moments = class_moments.moments_of(x, problem.y, counts) if is_exclusive else None
        moments = class_moments.without_rare(moments)
        # Only classes that the fit did not see call for them.
        state.class_moments = None if moments is None or moments[0].all() else moments

    def _gap_noise(self, expectations: Expectations, x: Tensor) -> Tensor:
        """For each distinct row."""
        network, gaps, units = self.em.problem.network, self.state.gaps, self.state.units
        places, extra = self.distinct.places[self._order], torch.zeros_like(expectations.outputs)
        some = x.isnan().flatten(1).any(1).to(places.device) & (places >= 0)
        weights = expectations.path if expectations.path.ndim == 1 else expectations.path.mean(0)
        assert gaps is not None
        extra[places[some]] = gaps.spread(
            x[some.to(x.device)], lambda rows: network(weights, network.encode(units.x(rows)))
        )
        return extra

    def _leave_one_out(self, expectations: Expectations) -> LeaveOneOut:
        problem, posterior = self.em.problem, self.state.fitted
        rows, places, _, share = self.distinct
        network, x = problem.network, problem.x
        if expectations.parameters.is_static or self.em.smoothed_rows is not problem:
            V: Tensor = JacobianOutputs(posterior, network, x).blocks
        else:
            V = expectations.output_covariances
            if not problem.observed.all():
                V = (
                    V
                    + (
                        problem.output_variances(expectations.in_order, expectations.path)
                        * ~problem.observed
                    ).diag_embed()
                )
        f, V = without_own_rows(expectations, V, share)
        if problem.extra_noise is not None:
            V = V + problem.extra_noise.diag_embed()
        if (dropped := places < 0).any():  # The fit did not use these rows at all.
            unused = network.encode(self.state.units.x(self._given.x[dropped]))
            more = JacobianOutputs(posterior, network, unused)
            f, V, x = torch.cat([f, more.f]), torch.cat([V, more.blocks]), torch.cat([x, unused])
        V.diagonal(dim1=1, dim2=2).clamp_(min=0)
        places = places.where(~dropped, len(rows.y) + dropped.cumsum(0) - 1)
        return LeaveOneOut(
            f, V, expectations.parameters.noise_at(f, network.plain(x)), places[self._order]
        )

    def held_out(self) -> Unseen:
        """The leave-one-out predictions, in standard units and not yet calibrated."""
        problem, left_out = self.em.problem, self.state.left_out
        assert left_out is not None
        moments = left_out.take(slice(len(problem.y)))
        return Unseen(
            self.spec.likelihood_of(self.state), *moments, problem.y, problem.entry_counts
        )

    def _calibrate(self, expectations: Expectations) -> None:
        em = self.em
        if not em.calibrates:
            self.state.calibration = uncalibrated(self.spec.likelihood)
            return
        optimism = 0.0, 0.0
        if not em.progress.is_linear:
            # Leave-one-out errors flatter each effective weight, and the marginal likelihood each
            # of its variances.
            weights, count = (
                float(expectations.smoothed.leverage.sum()),
                float(em.problem.counts.sum()),
            )
            optimism = (
                weights / count,
                min(weights, len(expectations.parameters.Pi.unique())) / count,
            )
        self.state.calibration = self.held_out().calibration(self.spec.structure, *optimism)
        if self.spec.gates_outliers and expectations.parameters.Q.any():
            self._let_drift_pass(expectations)

    def replay(
        self, expectations: Expectations, spec: Specification, state: State
    ) -> Replay | None:
        return Replay.of(spec, state, self.distinct.rows, self.em.problem, expectations)

    def _let_drift_pass(self, expectations: Expectations) -> None:
        """A passing part takes the place of the weights' trend."""
        spec, state = self.spec, self.state
        replay = self.replay(expectations, spec, replace(state, calibration=Calibration()))
        if replay and (scales := replay.likeliest()):
            found = replay.under(scales)
            state.calibration = spec.likelihood.calibrate(found.at_once)
            state.stream = Stream()
            spec.adopt(state, found.posterior)
