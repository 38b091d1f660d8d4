"""EM under the Kronecker form. An iteration is a pass of the filter over the batches.

The marginal likelihood is a good guide to each layer's prior, but a poor one to confidence and to
when to stop. So a tenth of the rows is held out at first. The filter's gain falls slowly, and
the average of its weights is scored on those rows, which also give R and the calibration. When that
score stalls, the run goes back to its best weights, takes in all the rows, and lets the gain fall
to zero.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, distributed

from torchem.data.batches import Data
from torchem.weights.em.run import EM, MethodMemory, Progress, Run, Updates
from torchem.weights.kronecker import laplace
from torchem.weights.kronecker.batches import (
    Survey,
    at_least,
    seeded,
    standard,
    summed,
)
from torchem.weights.kronecker.covariance import Kronecker, LayerPrecision
from torchem.weights.kronecker.filter import FilterMemory, MiniBatchFilter, Prior
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.kronecker.scores import Scores
from torchem.weights.likelihoods.base import ObservationModel, RowLikelihood
from torchem.weights.scaling.units import Units
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.specification import Specification

#: An iteration repeats its pass until it has this many steps. A pretrained network needs fewer.
FEWEST_STEPS, FEWEST_PRETRAINED = 24, 10
#: The held-out score has stalled when an iteration gains less than this, in nats for each row or in
#: all. That is judged over the last quarter of the iterations, or this many iterations. A fresh
#: network may lie on a plateau, and gets this many steps too.
LEAST_GAIN, LEAST_TOTAL_GAIN = 1e-3, 0.4
PATIENCE, PATIENT_STEPS = 2, 96
#: It has also stalled once it keeps falling, to this many nats below its best.
OVERFIT = 0.03
#: The iterations in which the gain falls, as a share of those before, and at least.
COOLING, LEAST_COOLING = 0.6, 2
#: Before that, the gain is 1 / (1 + iterations / DECAY) of its first value.
DECAY = 8.0
#: The most by which one M-step changes a layer's prior precision.
PRIOR_STEP = 2.0
#: A pass that loses this many nats for each target has diverged. It is taken back, and the gain is
#: halved, at most this many times.
SETBACK, MOST_SETBACKS = 0.3, 6


@dataclass
class KroneckerMemory(MethodMemory):
    form = "kronecker"
    seed: int
    filter: FilterMemory
    #: Of each iteration, the held-out log-likelihood for each row.
    scores: list[float] = field(default_factory=list)
    #: The held-out rows at the best of those.
    held_out: Scores | None = None
    #: The iterations of the falling gain, once it has begun, and how many are done.
    cooling: int = 0
    cooled: int = 0
    setbacks: int = 0
    #: Whether a trained network, as it was given, is still the best.
    is_given_best: bool = False


class Pass(NamedTuple):
    """The E-step's result, in standard units."""

    parameters: Parameters
    #: The average weights of the pass, and the filter's last ones.
    path: Tensor
    last: Tensor
    memory: FilterMemory
    covariance: Kronecker
    #: Each output's mean squared error on some of the fitted batches.
    mse: Tensor
    held_out: Scores
    #: With the noise that the held-out rows show, and their log-likelihood for each row under it.
    noise_fitted: Parameters
    score: float
    #: Whether `path` is the trained network that the fit was given, which the pass did not beat.
    is_given: bool

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.score)


class KroneckerEM(EM[Pass]):
    def __init__(
        self,
        spec: Specification,
        network: LayeredNetwork,
        units: Units,
        data: Data,
        survey: Survey,
        progress: Progress,
    ) -> None:
        assert isinstance(progress.memory, KroneckerMemory)
        self._spec, self._network, self._units = spec, network, units
        self._data, self._survey = data, survey
        self.structure, self.progress, self.memory = spec.structure, progress, progress.memory

    @cached_property
    def _parts(self) -> tuple[Data, Data, Data]:
        """The rows to fit, the held-out ones, and both."""
        with seeded(0, self._network.device):
            return self._data.split(self.memory.seed)

    def e_step(self, parameters: Parameters, path: Tensor) -> Pass:
        network, memory, units = self._network, self.memory, self._units
        fitted, _, both = self._parts
        data, is_shared = both if memory.cooling else fitted, self._data.is_shared
        precisions = laplace.prior_precisions(network, parameters.Pi)
        priors = [Prior(*pair) for pair in zip(network.matrices(parameters.mu), precisions)]
        rows = self._survey.weight / units.weight
        row_weight = rows / self._survey.size
        rows *= data.rows / self._data.rows if data.rows and self._data.rows else 1
        seed = memory.seed + 64 * self.progress.iteration
        seed += distributed.get_rank() if is_shared else 0
        likelihood = self._spec.likelihood.at(parameters.likelihood)
        with network.undone_on_failure(), seeded(seed, network.device):
            weights, carried = network.matrices(path), memory.filter.copy()
            running = MiniBatchFilter(
                network,
                weights,
                priors,
                rows,
                row_weight,
                carried,
                is_shared,
                is_fresh=not self._spec.settings.pretrained,
            )
            mse = self._filter(running, data, likelihood, parameters.R)
            network.write(running.average)
            if is_shared:
                _average_statistics(network)
            layers = [*map(LayerPrecision.of, running.factors())]
            P = Kronecker(torch.tensor(precisions, device="cpu"), layers, network.starts)
            mean, last = (
                network.vector(one).to(units.device) for one in (running.average, weights)
            )
            if not last.isfinite().all():
                raise FloatingPointError
            result = Pass(parameters, mean, last, carried, P, mse, *self._judged(parameters), False)
            # The prior is centred on a network that has been trained.
            if not self.progress.iteration and torch.allclose(parameters.mu, path.double(), 1e-4):
                network.write(network.matrices(path))
                given = Pass(
                    parameters, path, last, carried, P, mse, *self._judged(parameters), True
                )
                result = max(result, given, key=lambda one: one.score)
        return result

    def _scored(self, parameters: Parameters, P: Kronecker | None = None) -> Scores:
        """The network as it is, on the held-out rows. With too few for that, on the fitted ones."""
        likelihood, is_shared = self._spec.likelihood, self._data.is_shared
        at = likelihood.at(parameters.likelihood)
        each = (
            Scores.of(self._network, P, rows, self._units, at, is_shared)
            for rows in self._parts[1::-1]
        )
        with seeded(self.memory.seed, self._network.device):  # The same rows, if there are many.
            scores = next(filter(None, each))
        if not scores.f.isfinite().all():
            raise FloatingPointError
        return scores

    def _judged(self, parameters: Parameters) -> tuple[Scores, Parameters, float]:
        """With the noise that the scores show, and their log-likelihood under it."""
        scores, likelihood = self._scored(parameters), self._spec.likelihood
        fitted = laplace.noise_fitted(self._spec, parameters, scores)
        return scores, fitted, scores.log_likelihood(likelihood.at(fitted.likelihood), fitted.R)

    def held_out(self, parameters: Parameters, P: Kronecker) -> Scores | None:
        """The best iteration's scores, with the variances of the network as it now is.

        Where its logits have grown since, so do these, or the temperature would sharpen them twice.
        """
        earlier, likelihood = self.memory.held_out, self._spec.likelihood
        if earlier is None:
            return None
        latest = self._scored(parameters, P)
        variances = latest.variances
        # A stream may come in another order.
        if not (
            latest.y.shape == earlier.y.shape
            and latest.y.nan_to_num().equal(earlier.y.nan_to_num())
        ):
            variances = variances.mean(0).expand(len(earlier.f), -1)
        f = earlier.f
        if likelihood.has_labels:
            then, now = (
                (one.var(1) if likelihood.is_exclusive else one.square()).mean()
                for one in (f, latest.f)
            )
            f = f * (now / then).sqrt().nan_to_num(1, 1).clamp(min=1)
        return earlier._replace(f=f, variances=variances)

    def _filter(
        self, running: MiniBatchFilter, data: Data, likelihood: ObservationModel, R: Tensor
    ) -> Tensor:
        """One iteration's steps. Returns the mean squared error of some of their batches."""
        squares, count = torch.zeros_like(R[0]), 0
        is_fresh = not self._spec.settings.pretrained
        mode = self._network.mode(dropout=True, statistics=is_fresh)
        steps = FEWEST_STEPS if is_fresh else FEWEST_PRETRAINED
        with mode, torch.enable_grad():
            for done, given in at_least(steps, data, self._survey.rows):
                batch = standard(given, self._units)
                rows = RowLikelihood(likelihood, batch.y, R, batch.weights)
                # One row has no statistics, so BatchNorm uses those that it has learned.
                with self._network.mode(dropout=True) if given.rows == 1 else nullcontext():
                    f = running.step(batch, rows, self._level(done) / 2**self.memory.setbacks)
                if running.memory.steps % 4 == 1:
                    squares, count = squares + rows.errors(f).square().sum(0), count + len(f)
        return squares / max(count, 1)

    def _level(self, done: float) -> float:
        """The factor on the gain, when this share of the iteration is done."""
        memory = self.memory
        if not memory.cooling:
            return 1 / (1 + (len(memory.scores) + done) / DECAY)
        left = max(0, 1 - (memory.cooled + done) / memory.cooling)
        return left / (1 + len(memory.scores) / DECAY)

    def next_run(self, run: Run, expectations: Pass, updates: Updates[Pass]) -> Run:
        memory, score, carried = self.memory, expectations.score, expectations.memory
        self.progress.iteration += 1
        targets = 1 if self._spec.likelihood.is_exclusive else self._units.width
        if score < run.best_objective - SETBACK * targets and memory.setbacks < MOST_SETBACKS:
            memory.filter = replace(FilterMemory.empty(carried.velocity), steps=carried.steps)
            memory.setbacks += 1
            return run.rolled_back()
        new = self.m_step(expectations, updates)
        if self._spec.likelihood.is_additive:
            carried.rescale(float((expectations.parameters.R.diagonal() / new.R.diagonal()).mean()))
        memory.filter = carried
        if memory.cooling:
            # No rows are held out any longer, so the latest weights are the best.
            memory.cooled = min(memory.cooled + 1, memory.cooling)
            run = replace(run, best_parameters=new, best_path=expectations.path)
            return replace(run, parameters=new, path=expectations.last)
        new = new._replace(likelihood=expectations.noise_fitted.likelihood)
        if score > run.best_objective:
            memory.held_out, memory.is_given_best = expectations.held_out, expectations.is_given
        run = run.with_best(score, new, expectations.path)
        memory.scores = scores = [*memory.scores, score]
        steps = math.inf if self._spec.settings.pretrained else carried.steps
        if not _has_stalled(scores, steps, len(expectations.held_out.f)):
            return replace(run, parameters=new, path=expectations.last)
        memory.cooling = max(LEAST_COOLING, round(COOLING * (scores.index(max(scores)) + 1)))
        # Training has only done harm, and with no rows held out, nothing would show more of it.
        memory.cooled = memory.cooling * memory.is_given_best
        return run.rolled_back()

    def update_R(self, expectations: Pass) -> Tensor:
        return expectations.noise_fitted.R

    def update_Pi(self, expectations: Pass, mu: Tensor) -> Tensor:
        """λ = γ / ‖θ − μ‖² for each layer, as in `m_step.fixed_point_Pi`."""
        old = expectations.covariance.values.double()
        new = laplace.next_precisions(
            self._network, expectations.covariance, expectations.path - mu
        )
        new = new.clamp(old / PRIOR_STEP, old * PRIOR_STEP)
        return laplace.per_weight(self._network, (1 / new).tolist()).to(mu)

    def learns(self, name: str) -> bool:
        """R needs held-out rows, and only `update` learns a drift."""
        return super().learns(name) and name != "Q" and not (name == "R" and self.memory.cooling)

    def has_converged(self, log_likelihoods: list[float], least_gain: float) -> bool:
        return 0 < self.memory.cooling == self.memory.cooled


def _has_stalled(scores: list[float], steps: float, held_out_rows: int) -> bool:
    if len(scores) > 2 and scores[-1] < min(scores[-2], max(scores) - OVERFIT) < scores[-3]:
        return True
    patience = max(PATIENCE, len(scores) // 4, round(PATIENT_STEPS * len(scores) / max(1, steps)))
    if len(scores) <= patience:
        return False
    gain = (max(scores[-patience:]) - max(scores[:-patience])) / patience
    return gain < max(LEAST_GAIN, LEAST_TOTAL_GAIN / held_out_rows)


def _average_statistics(network: LayeredNetwork) -> None:
    """Each process has BatchNorm statistics of its own rows."""
    statistics = [buffer for buffer in network.module.buffers() if buffer.is_floating_point()]
    for buffer, total in zip(statistics, summed(statistics, True) if statistics else ()):
        buffer.copy_(total / distributed.get_world_size())
