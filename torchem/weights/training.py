"""What surrounds a run of EM: its data and units before, its posterior and figures after."""

import logging
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchem.core.arrays import check_observed, refuse_markers, warn_if_few
from torchem.core.contract import Record
from torchem.core.labels import Labels
from torchem.core.rows import Rows
from torchem.errors import TorchemError
from torchem.numerics.gaussian import diagonal
from torchem.numerics.jacobians.flat import read_weights
from torchem.numerics.statistics import Scaling, ranges_of
from torchem.weights import class_moments
from torchem.weights.calibration import (
    CLEARLY,
    Calibration,
    HeldOut,
    best_moderation,
    logit_variances,
)
from torchem.weights.diagnostics import input_relevance
from torchem.weights.drift import warn_if_ordered
from torchem.weights.em import EM
from torchem.weights.leave_one_out import Distinct, LeaveOneOut, without_own_rows
from torchem.weights.mix import Mix
from torchem.weights.online.cold_start import restarted_filter, start_restarted
from torchem.weights.problem import Expectations
from torchem.weights.sizing import FORMS, CovarianceForm
from torchem.weights.smoothers import stretches
from torchem.weights.smoothers.interface import last_weights
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State
from torchem.weights.units import typical_step
from torchem.weights.varying_noise import with_extra_noise, with_varying_noise

#: The most points of a path that a posterior keeps.
KNOTS = 128


class Training:
    """Carries on the run in `state`, or starts a new state. It holds the rows until the end."""

    #: Where the rows' inputs have been filled, the same with their gaps.
    gappy: Tensor | None = None

    def __init__(
        self, spec: Specification, state: State | None, rows: Rows, labels: Labels | None
    ) -> None:
        self.observed_count = int((~rows.y.isnan()).sum())
        self._spec, (self._given, self._order) = spec, rows.in_time_order()
        # Rows that may drift must keep their places in time.
        in_order = bool(spec.settings.drift) or spec.transition is not None
        self.distinct = Distinct.of(self._given, merge=not in_order)
        if state is None or state.run is None:
            self._start(labels)
            return
        if not self._given.matches(state.run.fingerprint, in_order):
            raise TorchemError("The run being resumed was trained on other data than these rows.")
        self.state, state.flat = state, None
        self.em = self._em(FORMS[state.run.form])
        self.em.resume(state.run)

    def _em(self, form: CovarianceForm) -> EM:
        problem = self._spec.problem(
            self.state, self.distinct.rows, self.distinct.rows.clock(), form
        )
        most = self._spec.most_stretches(problem.size) * form.matrix.is_dense
        return self._spec.em(replace(problem, most_stretches=most))

    def _start(self, labels: Labels | None) -> None:
        spec, given, rows = self._spec, self._given, self.distinct.rows
        check_observed(rows.y)
        refuse_markers(rows.x, "x")
        warn_if_few(int((~given.y.isnan()).sum()))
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
        state.run = self.em.start(weights, values, given.fingerprint(), form.name)

    def adopt(self, found: Expectations, final: bool = False) -> None:
        """Make this E-step's result the model's posterior."""
        em, path, times = self.em, found.path, self._given.clock()
        path_times = em.path_times(times)
        if em.problem.is_stretched(path):
            path_times = stretches.middles(path_times, len(path) - 1)
        count = 1 if path.ndim == 1 else min(KNOTS, len(path_times))
        steps = torch.linspace(0, len(path_times) - 1, count, device=times.device).long()
        posterior = Posterior(
            parameters=found.parameters._replace(R=found.noise),
            mean=last_weights(path).clone(),
            covariance=em.covariance(found, final),
            first_time=float(times[0]),
            last_time=float(times[-1]),
            knot_times=path_times[steps],
            knots=path[None] if path.ndim == 1 else path[steps + 1],
            fingerprint=em.run.fingerprint,
            objective=found.log_likelihood + found.smoothed.log_det / 2,
            relevance=input_relevance(em, found) if final else None,
        )
        self._spec.adopt(self.state, posterior)

    def record(self, found: Expectations) -> Record:
        """The figures of one iteration, in the user's units, for the parameters it ran with."""
        problem, smoothed_rows, units, smoothed = (
            self.em.problem,
            self.em.smoothed_rows,
            self.state.units,
            found.smoothed,
        )
        Q, scale, function = (
            diagonal(found.parameters.Q),
            units.targets.scale,
            found.parameters.variance_function,
        )
        mse = (found.errors.square() * problem.entry_counts).sum(0) / problem.counts
        figures = {
            "log_likelihood": found.log_likelihood - float(problem.counts @ scale.log()),
            "start": float(self.em.progress.start),
            "trace_Q": units.trace_of(Q),
            "drift_ratio": float(smoothed.sensitivity @ Q / smoothed_rows.counts.sum()),
            "train_mse": float(mse[: units.width] @ scale[: units.width].square()),
        }
        if smoothed.has_innovations:
            # Early rows mostly show the prior; the last quarter shows what the filter settles to.
            late = smoothed_rows.observed & (
                smoothed_rows.entry_counts.cumsum(0) > 0.75 * smoothed_rows.counts
            )
            variances = found.in_order.innovation_covariances.diagonal(dim1=1, dim2=2)
            inflation = variances.where(late, math.nan).nanmedian(0).values.nan_to_num(1.0)
        else:
            inflation = 1 + smoothed.leverage / smoothed_rows.counts
        noise = (
            self.state.fitted.parameters.R.diagonal()
            * scale.square()
            * (function.average if function else 1)
        )
        for name, values in (("R", noise), ("innovation_variance", noise * inflation)):
            figures |= {
                f"{name}_{at}": value for at, value in enumerate(values[: units.width].tolist())
            }
        return figures

    def finish(self) -> Expectations | None:
        """None if no iteration was done."""
        self.state.run = None
        if self.state.posterior is None:
            return None
        spec, found = self._spec, self.em.finish()
        if self.em.calibrates and self.em.learns("R") and spec.likelihood.is_additive:
            if spec.settings.noise == "auto":
                found = with_varying_noise(self.em, found)
            if self.gappy is not None and self.em.smoothed_rows is self.em.problem:
                found = with_extra_noise(self.em, found, self._gap_noise(found, self.gappy))
        self.adopt(found, final=True)
        self.state.left_out = self._leave_one_out(found)
        if spec.likelihood.has_labels and not spec.schedule.iterations:
            self._note_classes()
        start_restarted(spec, self.state, self._given)
        if spec.may_drift_later and self.distinct.rows.x is self._given.x:
            warn_if_ordered(self.em.smoothed_rows, found)
        return found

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

    def _gap_noise(self, found: Expectations, x: Tensor) -> Tensor:
        """For each distinct row."""
        network, gaps, units = self.em.problem.network, self.state.gaps, self.state.units
        places, extra = self.distinct.places[self._order], torch.zeros_like(found.outputs)
        some = x.isnan().flatten(1).any(1).to(places.device) & (places >= 0)
        weights = found.path if found.path.ndim == 1 else found.path.mean(0)
        assert gaps is not None
        extra[places[some]] = gaps.spread(
            x[some.to(x.device)], lambda rows: network(weights, network.encode(units.x(rows)))
        )
        return extra

    def _leave_one_out(self, found: Expectations) -> LeaveOneOut:
        problem, posterior, (rows, places, _, share) = (
            self.em.problem,
            self.state.fitted,
            self.distinct,
        )
        network, x = problem.network, problem.x
        if found.parameters.is_static or self.em.smoothed_rows is not problem:
            V: Tensor = posterior.output_moments(network, x, 0 * problem.steps)[1]
        else:
            V = found.output_covariances
            if not problem.observed.all():
                V = (
                    V
                    + (
                        problem.output_variances(found.in_order, found.path) * ~problem.observed
                    ).diag_embed()
                )
        f, V = without_own_rows(found, V, share)
        if problem.extra_noise is not None:
            V = V + problem.extra_noise.diag_embed()
        if (dropped := places < 0).any():  # The fit did not use these rows at all.
            unused = network.encode(self.state.units.x(self._given.x[dropped]))
            more = posterior.output_moments(network, unused, f.new_zeros(len(unused)))
            f, V, x = torch.cat([f, more[0]]), torch.cat([V, more[1]]), torch.cat([x, unused])
        V.diagonal(dim1=1, dim2=2).clamp_(min=0)
        places = places.where(~dropped, len(rows.y) + dropped.cumsum(0) - 1)
        return LeaveOneOut(
            f, V, found.parameters.noise_at(f, network.plain(x)), places[self._order]
        )

    def held_out(self) -> HeldOut:
        """The leave-one-out predictions, in standard units and not yet calibrated."""
        problem, left_out = self.em.problem, self.state.left_out
        assert left_out is not None
        likelihood, own = self._spec.likelihood_of(self.state), left_out.take(slice(len(problem.y)))
        predictive = likelihood.predictive(*own, Scaling.none(problem.y))
        return HeldOut(predictive, problem.y, problem.entry_counts, likelihood.is_exclusive)

    def calibration(self, found: Expectations) -> Calibration:
        """A single model is corrected only where its leave-one-out errors clearly call for it."""
        em, likelihood = self.em, self._spec.likelihood
        if likelihood.is_exclusive:
            # Averaging over each logit's own variance could change the likeliest class.
            assert self.state.left_out is not None
            f, V, _ = self.state.left_out.take(slice(len(em.problem.y)))
            if not (em.calibrates and em.learns("Pi")):
                return Calibration(moderation=math.pi / 8)
            return best_moderation(
                f, logit_variances(f, V), em.problem.y, em.problem.entry_counts[:, 0], True
            )
        is_given = (
            not em.learns("R")
            if likelihood.is_additive
            else likelihood.has_labels and not em.learns("Pi")
        )
        if is_given or not em.calibrates or likelihood.module is not None:
            return Calibration()
        held_out, (low, high) = self.held_out(), ranges_of(em.problem.y)
        # A constant's errors say nothing of those that `update` will meet once it moves.
        if likelihood.is_additive and (low == high).all():
            return Calibration()
        best = likelihood.calibration(held_out)
        is_needed = held_out.total(best) > held_out.total(Calibration()) + CLEARLY
        best = best if is_needed else Calibration()
        if likelihood.is_additive and best.scale is not None:
            best = best._replace(scale=best.scale.where(low < high, 1.0))
        if not likelihood.is_additive or em.progress.is_linear:
            return best
        # Leave-one-out errors flatter each effective weight, and the marginal likelihood each of
        # its variances.
        used = float(found.smoothed.leverage.sum())
        used = used if is_needed else min(used, len(found.parameters.Pi.unique()))
        return best.widened(used / float(em.problem.counts.sum()))
