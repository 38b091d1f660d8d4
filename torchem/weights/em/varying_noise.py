"""Noise that varies by row, as the end of a fit finds it: in the errors, or from missing inputs."""

import math
from dataclasses import replace

from torch import Tensor

from torchem.weights.em.classic import SmootherEM
from torchem.weights.em.problem import Expectations
from torchem.weights.likelihoods.base import Outputs
from torchem.weights.likelihoods.heteroscedastic import VarianceFunction

#: The most rows that are tested, and the scoring steps of the test and the rounds of the refit.
TESTED_ROWS, STEPS, ROUNDS = 4000, 8, 6
#: The gain on rows that the variance function has not seen: in all, in standard errors, and for
#: each value, in nats. The last is about where the noise doubles from one end to the other.
BEYOND_CHANCE, LEAST_GAIN = 2.5, 0.03
#: The errors are scored under tails this long, so that a few wild rows do not decide.
DEGREES = 6


def with_varying_noise(em: SmootherEM, expectations: Expectations) -> Expectations:
    """A formula's constants stay those of least squares. Weights are fitted again."""
    problem = em.problem
    x = problem.network.plain(problem.x)
    squares = expectations.errors.square()
    tested = problem.spread_rows(TESTED_ROWS)
    function = shown_variation(
        expectations.outputs, x, problem.y, squares, problem.entry_counts, tested
    )
    if function is None:
        return expectations
    R = expectations.parameters.R / function.average.outer(function.average).sqrt()
    parameters, plain = (
        expectations.parameters._replace(R=R, variance_function=function),
        expectations,
    )
    em.progress.hold = 0
    for _ in range(ROUNDS):
        enough = -math.inf if problem.is_formula else math.inf
        expectations = em.path_under(parameters, expectations.path, enough)
        parameters = parameters._replace(
            R=em.update_R(expectations), variance_function=em.update_variance_function(expectations)
        )
    expectations = em.path_under(parameters, expectations.path, -math.inf)
    return expectations._replace(smoothed=plain.smoothed) if problem.is_formula else expectations


def with_extra_noise(em: SmootherEM, expectations: Expectations, extra: Tensor) -> Expectations:
    """Fitted again, with this much more variance for each entry."""
    em.problem, parameters = replace(em.problem, extra_noise=extra), expectations.parameters
    em.progress.hold, R, counts = 0, parameters.R.diagonal(), em.problem.entry_counts
    # R has so far taken up the extra noise too, and the M-step would shed that only slowly.
    for _ in range(4 * STEPS):
        shares = counts * R / (R + extra)
        R = R * (shares * expectations.errors.square() / (R + extra)).sum(0) / shares.sum(0)
    parameters = parameters._replace(R=em.as_noise(R.maximum(1e-3 * parameters.R.diagonal())))
    for _ in range(ROUNDS):
        expectations = em.path_under(parameters, expectations.path, math.inf)
        Pi = em.update_Pi(expectations, parameters.mu) if em.learns("Pi") else parameters.Pi
        parameters = parameters._replace(R=em.update_R(expectations), Pi=Pi)
    return em.path_under(parameters, expectations.path, -math.inf)


def shown_variation(
    f: Outputs, x: Tensor, y: Outputs, squares: Outputs, counts: Outputs, tested: Tensor | slice
) -> VarianceFunction | None:
    """How these squared errors vary with f and x. None unless the `tested` rows clearly show it."""
    if not _varies(f[tested], x[tested], y[tested], squares[tested]):
        return None
    function = VarianceFunction.flat(x, y)
    for _ in range(2 * STEPS):
        function = function.fitted(f, x, squares * counts, counts)
    return function


def _varies(f: Outputs, x: Tensor, y: Outputs, squares: Outputs) -> bool:
    """Two-fold cross-validation of the variance function."""
    if len(y) < 10 * DEGREES:
        return False
    seen, gains = ~y.isnan(), []
    usual = squares.where(seen, math.nan).nanmedian(0).values.nan_to_num().clamp(min=1e-300)
    squares = (squares / usual).clamp(max=400)
    halves = slice(0, None, 2), slice(1, None, 2)
    for fitted, others in (halves, halves[::-1]):
        function, freedom = VarianceFunction.flat(x, y), seen[fitted].double()
        for _ in range(STEPS):
            function = function.fitted(f[fitted], x[fitted], squares[fitted], freedom)
        factors = function.factors(f[others], x[others])
        varying, equal = (
            _log_densities(squares[others], one, seen[others]) for one in (factors, factors**0)
        )
        gains.append((varying - equal) * seen[others])
    each = gains[0].new_zeros(squares.shape)
    each[halves[0]], each[halves[1]] = gains[1], gains[0]
    mean, error = each.mean(0), each.std(0) / len(each) ** 0.5
    return bool((mean > (BEYOND_CHANCE * error).clamp(min=LEAST_GAIN)).any())


def _log_densities(squares: Tensor, factors: Tensor, seen: Tensor) -> Tensor:
    """Under Student's t at its likeliest scale, less a constant."""
    squares, scale = squares / factors, 1.0 + 0 * squares[0]
    for _ in range(20):
        shares = (DEGREES + 1) / (DEGREES + squares / scale)
        scale = ((shares * squares).sum(0) / seen.sum(0)).clamp(min=1e-12)
    return -((scale * factors).log() + (DEGREES + 1) * (squares / scale / DEGREES).log1p()) / 2
