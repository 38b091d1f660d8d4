"""The default method: an iterated smoother, a zero-mean prior, and fixed-point updates.

The updates have the stationary points of EM but move geometrically, so Q can reach zero.
Its log-likelihood is the Laplace approximation at the current path.
"""

import math

import torch
from torch import Tensor

from torchem.numerics.gaussian import Covariance
from torchem.weights.e_step import gauss_newton, stretches
from torchem.weights.e_step.gauss_newton import Point
from torchem.weights.e_step.problem import Expectations, Parameters
from torchem.weights.e_step.smoothing import Path, first_weights
from torchem.weights.m_step import drift_test, pace
from torchem.weights.m_step.method import Method
from torchem.weights.noise import NoiseShape
from torchem.weights.sizing import EXACT
from torchem.weights.start import (
    Course,
    Start,
    first_drift,
    first_parameters,
    has_labels,
    next_state,
)

# The bounds on the factor by which one update changes a variance.
SHRINK, GROW = 0.2, 3.0
LARGEST_VARIANCE = 20.0
NOISE_STEPS, STATIC_ROUNDS = 4, 3
#: With about as many weights as rows, the evidence lets R fall to zero. So without drift, R is at
#: least this share of the error on left-out rows, and leaves this share of the rows unfitted.
LEAST_NOISE_SHARE, LEAST_FREEDOM = 0.7, 0.1
#: A drift that gains this many nats at its own linearisation is not compared with a static fit.
DECISIVE = 30.0
#: How many well-determined weights the pooled variance counts for, in each input's own.
PSEUDO_COUNTS, LABEL_PSEUDO_COUNTS = 0.3, 1.0


class Calibrated(Method):
    _latest: Point | None = None
    #: Of the next path's steps, where a long series is to change them.
    _count: int | None = None
    ease: float = gauss_newton.EASE

    def start(
        self, weights: Tensor, given: dict[str, Tensor], shape: NoiseShape | None
    ) -> Parameters:
        parameters = first_parameters(self.problem, weights, given)._replace(shape=shape)
        guessed = "Q" not in given
        self.course = Course(guessed_drift=guessed, origin=(weights, parameters))
        return parameters

    def proceed(self, parameters: Parameters, path: Path, merit: float) -> tuple[Parameters, Path]:
        learned = {name for name, structure in self.structure.items() if structure != "fixed"}
        if self._count:
            path = path.expand(3, -1) if path.ndim == 1 else path
            path, self._count = stretches.regridded(path, self._count), None
        now = Start(merit, parameters, path, self.course)
        parameters, path, self.course = next_state(self.problem, learned, now)
        return parameters, path

    def e_step(self, parameters: Parameters, path: Path) -> Expectations:
        path = gauss_newton.conform(path, parameters, self.problem.first_steps)
        outputs = self._latest.outputs if self._latest and self._latest.path is path else None
        current = gauss_newton.first_point(self.problem, parameters, path, outputs)
        expectations = gauss_newton.linearised(self.problem, parameters, current)
        damping = self.course.damping
        if damping is None:
            damping = gauss_newton.first_damping(self.problem, expectations, current)
        self._latest, self.course.damping = gauss_newton.step(
            self.problem,
            parameters,
            expectations.smoothed,
            current,
            damping,
            self.stiffness(parameters),
            self.ease,
        )
        self.course.age += 1
        path, outputs, objective = self._latest
        total = objective - expectations.smoothed.log_det / 2
        return expectations._replace(path=path, outputs=outputs, log_likelihood=total)

    def stiffness(self, parameters: Parameters) -> Tensor | float:
        """Each weight's factor on the damping."""
        return 1.0

    def settle(self, parameters: Parameters, path: Path) -> Expectations:
        self._latest = None
        expectations = self.path_under(parameters, path, enough=-math.inf)
        if self.settled_for > 0 or self.structure["R"] == "fixed":
            return self._without_needless_drift(expectations)
        # A run cut short may still hold R at its start, which says nothing of the data.
        for _ in range(NOISE_STEPS):
            R = self.next_R(expectations)
            if (R / parameters.R).diagonal().log().abs().max() < 0.2:
                break
            parameters = parameters._replace(R=R)
            expectations = self.path_under(parameters, path, enough=-math.inf)
        return expectations

    def _without_needless_drift(self, found: Expectations) -> Expectations:
        parameters = found.parameters
        is_learned = self.structure["Q"] != "fixed" and parameters.A is None
        if parameters.is_static or not is_learned or self.problem.form not in EXACT:
            return found
        if drift_test.gain(self.problem, found) > DECISIVE:
            return found
        static = self.static_fit(parameters._replace(Q=0 * parameters.Q), found.path)
        if found.log_likelihood - static.log_likelihood <= drift_test.LEAST_EVIDENCE:
            return static
        self.problem.rescale(parameters.shape, found.outputs)
        return found

    def static_fit(self, parameters: Parameters, path: Path) -> Expectations:
        """For Q = 0, with its own R. Linearised along a moving path, it would follow the drift."""
        static = self.path_under(parameters, path, -math.inf)
        for _ in range(STATIC_ROUNDS):
            if self.problem.likelihood.has_noise and self.structure["R"] != "fixed":
                parameters = parameters._replace(R=self.next_R(static))
            static = self.path_under(parameters, static.path, math.inf)
        return static

    def path_under(self, parameters: Parameters, start: Path, enough: float) -> Expectations:
        return gauss_newton.converged(self.problem, parameters, start, enough)

    def update_R(self, expectations: Expectations) -> Tensor:
        if self.course.is_holding:
            return expectations.parameters.R
        return self.next_R(expectations, GROW)

    def next_R(self, expectations: Expectations, grow: float = math.inf) -> Tensor:
        R = expectations.parameters.R
        if self.structure["R"] == "full":
            return self.as_noise(self.expected_noise(expectations))
        problem, structure = self.problem, self.structure["R"]
        residual = problem.quadratic(expectations.outputs, R).residual
        share = problem.likelihood.noise_share(expectations.outputs, R)
        # What the fit leaves of each observation. With every share at 1, this is MacKay's update.
        left = problem.masses * (1 - expectations.smoothed.leverage / problem.counts)
        excess = (share * (residual.square() - left)).sum(0)
        freedom = problem.pooled((share.square() * left).sum(0) * R.diagonal(), structure)
        seen = freedom + problem.pooled(excess * R.diagonal(), structure)
        least = R.diagonal() * self._least_factor(expectations).clamp(max=grow)
        return self.as_noise(_moved(R.diagonal(), seen, freedom, grow).maximum(least))

    def _least_factor(self, expectations: Expectations) -> Tensor:
        """On R, to bring it to its floor."""
        problem = self.problem
        free = (1 - expectations.smoothed.leverage / problem.counts).clamp(min=0.01)
        if not (expectations.parameters.is_static and problem.likelihood.is_continuous):
            return 0 * free
        squares = problem.quadratic(expectations.outputs, expectations.parameters.R).residual ** 2
        left_out = squares.sum(0) / problem.counts / free**2
        return (LEAST_NOISE_SHARE * left_out).maximum(LEAST_FREEDOM / free)

    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance:
        Pi = expectations.parameters.Pi
        if self.course.is_holding:
            return Pi
        return self.next_Pi(expectations, mu, Pi * expectations.smoothed.prior_information)

    def next_Pi(self, expectations: Expectations, mu: Tensor, pinned: Tensor) -> Covariance:
        """`pinned` is the share of each weight's prior variance that the data have removed."""
        Pi = expectations.parameters.Pi
        squares, pinned = self.by_group((first_weights(expectations.path) - mu).square(), pinned)
        # Ever larger output weights on ever flatter units tend to a polynomial, which extrapolates
        # badly. A linear network cannot slide that way.
        largest = LARGEST_VARIANCE * max(1.0, float(self.problem.variances.max()))
        ceiling = Pi.clamp(min=1e12 if self.course.damping == 0 else largest)
        return _moved(Pi, squares, pinned * Pi).clamp(min=1e-12).minimum(ceiling)

    def by_group(self, squares: Tensor, pinned: Tensor) -> tuple[Tensor, Tensor]:
        """Summed over each prior group. An input's few weights borrow from their whole tensor's."""
        problem, structure = self.problem, self.structure["Pi"]
        own = problem.pooled(squares, structure), problem.pooled(pinned, structure)
        if structure != "input" or problem.input_columns is None:
            return own
        pooled = problem.pooled(squares, "tensor") / problem.pooled(pinned, "tensor")
        counts = self.pseudo_counts * ((problem.input_columns >= 0) & pooled.isfinite())
        counts = counts * (problem.input_groups is not problem.tensor_groups)
        return own[0] + counts * pooled.nan_to_num(0, 0, 0), own[1] + counts

    @property
    def pseudo_counts(self) -> float:
        return LABEL_PSEUDO_COUNTS if has_labels(self.problem) else PSEUDO_COUNTS

    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        Q, problem, course = self._next_Q(expectations, A), self.problem, self.course
        if (grams := expectations.observations.grams) is None or course.is_holding:
            return Q
        turn, count = course.age - course.hold * (course.damping != 0), len(grams.pulls)
        # At ever longer intervals, since the fit changes ever less.
        if turn > 2 and turn.bit_count() == 1:
            if (faster := pace.faster_drift(problem, expectations, turn)) is not None:
                self._count = len(problem.y)
                return faster
            if Q.any() and (wanted := pace.count_for(problem, expectations, count)) != count:
                self._count = wanted
        return Q

    def _next_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        Q, course = expectations.parameters.Q, self.course
        age, early = course.age, course.age <= course.hold
        if expectations.parameters.is_static:
            if not drift_test.is_due(course):
                return Q
            course.drift_tested_at = age
            if early:
                return first_drift(self.problem, Q) * self._order_matters(expectations)
            return drift_test.revived(self.problem, expectations, self.structure["Q"])
        if course.is_holding:
            # A Q that the user gave, or that the first start found, needs no second opinion.
            untried = age == 1 and A is None and course.guessed_drift
            return Q * self._order_matters(expectations) if untried else Q
        score = self.problem.pooled(expectations.tracked.drift_score, self.structure["Q"])
        information = self.problem.pooled(
            expectations.tracked.drift_information, self.structure["Q"]
        )
        new = _moved(Q, score, information)
        new = torch.where(Q > 0, new.clamp(min=1e-20), 0)
        if A is None and drift_test.is_spent(self.problem, expectations, new):
            self.course.drift_tested_at = age
            return torch.zeros_like(Q)
        return new

    def _order_matters(self, expectations: Expectations) -> bool:
        found = drift_test.order_score(self.problem, expectations, self.structure["Q"])
        return found > drift_test.CLEAR_ORDER

    def merit(self, expectations: Expectations) -> float:
        drifts = self.structure["Q"] != "fixed" and not expectations.parameters.is_static
        merit = expectations.log_likelihood - drifts * drift_test.LEAST_EVIDENCE
        if self.structure["R"] == "fixed":
            return merit
        # The evidence also flatters the iterations whose R is still below its floor.
        shortfall = self._least_factor(expectations).clamp(min=1)
        return merit - float(self.problem.counts @ shortfall.log())

    @property
    def settled_for(self) -> float:
        return self.course.settled_for


def _moved(old: Tensor, seen: Tensor, expected: Tensor, grow: float = GROW) -> Tensor:
    """Scale a variance by what was seen over what it leads one to expect, within bounds."""
    return old * torch.where(expected > 0, seen / expected, 1).clamp(SHRINK, grow)
