"""The Kalman filter and the Rauch–Tung–Striebel smoother for a small state, compiled.

    xₜ = Fₜ xₜ₋₁ + cₜ + N(0, Qₜ)
    yₜ = Hₜ xₜ + dₜ + N(0, Rₜ)

A sequence starts wherever Fₜ is zero, with prior N(cₜ, Qₜ), so several can follow one another.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.compiling import Array, array, compiled, entry_point, tensors


class Affine(NamedTuple):
    """For every row, result = slope·x + offset + N(0, noise)."""

    slope: Float[Tensor, "rows results state"]
    offset: Float[Tensor, "rows results"]
    noise: Float[Tensor, "rows results results"]

    def of(self, states: "Gaussians") -> "Gaussians":
        """The distribution of the results: N(F m + c, F P F' + Q) for states N(m, P)."""
        covariance = self.slope @ states.covariance @ self.slope.mT + self.noise
        return Gaussians(times(self.slope, states.mean) + self.offset, covariance)


class Gaussians(NamedTuple):
    mean: Float[Tensor, "rows size"]
    covariance: Float[Tensor, "rows size size"]

    def take(self, rows: slice | Tensor) -> "Gaussians":
        return Gaussians(self.mean[rows], self.covariance[rows])

    @property
    def variance(self) -> Float[Tensor, "rows size"]:
        return self.covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0)


class Filtered(NamedTuple):
    #: p(xₜ | y₁..ₜ₋₁).
    predicted: Gaussians
    #: p(xₜ | y₁..ₜ).
    updated: Gaussians
    #: log p(yₜ | y₁..ₜ₋₁) of the observed entries. Their sum is the log marginal likelihood.
    log_densities: Float[Tensor, " rows"]


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Batched matrix-vector products."""
    return (matrices @ vectors[..., None])[..., 0]


def masked(covariance: Tensor, observed: Tensor) -> Tensor:
    """The covariance of the observed entries, with unit noise in place of the others."""
    return covariance * (observed[:, :, None] & observed[:, None, :]) + (~observed).diag_embed()


def filter_states(
    transition: Affine, observation: Affine, y: Float[Tensor, "rows outputs"]
) -> Filtered:
    """The Kalman filter (Kalman, 1960). `transition` is (F, c, Q) and `observation` is (H, d, R).

        Predict:  m⁻ = F m + c          P⁻ = F P F' + Q
        Innovate: e = y − H m⁻ − d      S = H P⁻ H' + R
        Update:   m = m⁻ + K e          P = P⁻ − K S K',  with the gain K = P⁻ H' S⁻¹

    Entries of y that are NaN are skipped.
    """
    parts = (part.expand(len(y), *part.shape[-axes:]) for part, axes in zip(observation, (2, 1, 2)))
    m, P, log_densities = tensors(_filter(*map(array, (*transition, *parts, y))), y)
    return Filtered(Gaussians(m[0], P[0]), Gaussians(m[1], P[1]), log_densities)


@entry_point(
    F="rows n n", c="rows n", Q="rows n n", H="rows k n", d="rows k", R="rows k k", y="rows k"
)
def _filter(
    F: Array, c: Array, Q: Array, H: Array, d: Array, R: Array, y: Array
) -> tuple[Array, Array, Array]:
    rows, size = c.shape
    outputs = y.shape[1]
    # Along the first axis of m and P, 0 is predicted and 1 is updated.
    m, P, log_densities = np.zeros((2, rows, size)), np.zeros((2, rows, size, size)), np.empty(rows)
    FP, HP = np.empty((size, size)), np.empty((outputs, size))
    S, innovation = np.empty((outputs, outputs)), np.empty(outputs)
    for t in range(rows):
        push(F[t], P[1, t - 1], Q[t], FP, P[0, t])
        for i in range(size):
            total = c[t, i]
            for k in range(size):
                total += F[t, i, k] * m[1, t - 1, k]
            m[0, t, i] = total
        for j in range(outputs):
            innovation[j] = y[t, j] - d[t, j]
        for i in range(size):
            m[1, t, i] = m[0, t, i]
            for j in range(outputs):
                innovation[j] -= H[t, j, i] * m[0, t, i]
        copy(P[0, t], P[1, t])
        push(H[t], P[0, t], R[t], HP, S)
        log_densities[t] = condition(m[1, t], P[1, t], HP, S, innovation)
    return m, P, log_densities


def smooth_states(
    slopes: Float[Tensor, "rows state state"], filtered: Filtered
) -> tuple[Gaussians, Tensor]:
    """The smoother of Rauch, Tung and Striebel (1965). `slopes` is the filter's F.

    Backwards from the last row, with the gain J = Pₜ Fₜ₊₁' (P⁻ₜ₊₁)⁻¹:

        mˢₜ = mₜ + J (mˢₜ₊₁ − m⁻ₜ₊₁)
        Pˢₜ = Pₜ + J (Pˢₜ₊₁ − P⁻ₜ₊₁) J'

    Returns the smoothed states, and the lag-one covariances Cov(xₜ, xₜ₊₁ | y) = J Pˢₜ₊₁, shaped
    (rows, state, state).
    """
    given = map(array, (slopes, *filtered.predicted, *filtered.updated))
    mean, covariance, lagged = tensors(_smooth(*given), slopes)
    return Gaussians(mean, covariance), lagged


@entry_point(F="rows n n", m_predicted="rows n", P_predicted="rows n n", m="rows n", P="rows n n")
def _smooth(
    F: Array, m_predicted: Array, P_predicted: Array, m: Array, P: Array
) -> tuple[Array, ...]:
    m, P, lagged, size = m.copy(), P.copy(), np.zeros_like(P), m.shape[1]
    gain, work = np.empty((size, size)), np.empty((size, size))
    for t in range(len(m) - 2, -1, -1):
        for i in range(size):
            for j in range(size):
                gain[i, j] = 0.0
                for k in range(size):
                    gain[i, j] += F[t + 1, i, k] * P[t, k, j]
        divide(P_predicted[t + 1], gain, work)  # Now the transposed gain.
        for i in range(size):
            for j in range(size):
                m[t, i] += gain[j, i] * (m[t + 1, j] - m_predicted[t + 1, j])
                work[i, j] = 0.0
                for k in range(size):
                    lagged[t, i, j] += gain[k, i] * P[t + 1, k, j]
                    work[i, j] += gain[k, i] * (P[t + 1, k, j] - P_predicted[t + 1, k, j])
        for i in range(size):
            for j in range(i + 1):
                for k in range(size):
                    P[t, i, j] += work[i, k] * gain[k, j]
                P[t, j, i] = P[t, i, j]
    return m, P, lagged


@compiled
def multiply(left: Array, right: Array, product: Array) -> None:
    """product ← left · right."""
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            product[i, j] = total


@compiled
def push(F: Array, P: Array, noise: Array, FP: Array, result: Array) -> None:
    """Fills FP, and `result` with F P F' + noise. `result` may be P."""
    multiply(F, P, FP)
    for i in range(len(F)):
        for j in range(i + 1):
            total = noise[i, j]
            for k in range(F.shape[1]):
                total += FP[i, k] * F[j, k]
            result[i, j] = result[j, i] = total


@compiled
def condition(m: Array, P: Array, HP: Array, S: Array, errors: Array) -> float:
    """The Kalman update in place: m ← m + K e and P ← P − K S K', with K = (HP)' S⁻¹.

    The innovations e are `errors`, with covariance S. They are taken one at a time, so that no
    matrix is inverted and NaN can be skipped (sequential processing; Anderson and Moore, 1979).
    Overwrites HP, S and `errors`. Returns log N(e; 0, S).
    """
    total = 0.0
    for j in range(len(errors)):
        if np.isnan(errors[j]):
            continue
        precision = 1 / S[j, j]
        total -= (errors[j] ** 2 * precision + math.log(2 * math.pi * S[j, j])) / 2
        for i in range(len(m)):
            gain = HP[j, i] * precision
            m[i] += gain * errors[j]
            for k in range(i + 1):
                P[i, k] = P[k, i] = P[i, k] - gain * HP[j, k]
        for later in range(j + 1, len(errors)):
            gain = S[later, j] * precision
            errors[later] -= gain * errors[j]
            for i in range(len(m)):
                HP[later, i] -= gain * HP[j, i]
            for k in range(j + 1, len(errors)):
                S[later, k] -= gain * S[j, k]
    return total


@compiled
def divide(P: Array, right: Array, work: Array) -> None:
    """right ← P⁻¹ right, by Gaussian elimination. Zero pivots of a singular P are skipped."""
    size = len(P)
    copy(P, work)
    for j in range(size):
        work[j, j] = 1 / work[j, j] if work[j, j] > 1e-14 * P[j, j] else 0.0
        for i in range(j + 1, size):
            factor = work[i, j] * work[j, j]
            for k in range(j + 1, size):
                work[i, k] -= factor * work[j, k]
            for k in range(right.shape[1]):
                right[i, k] -= factor * right[j, k]
    for j in range(size - 1, -1, -1):
        for k in range(right.shape[1]):
            for i in range(j + 1, size):
                right[j, k] -= work[j, i] * right[i, k]
            right[j, k] *= work[j, j]


@compiled
def copy(source: Array, target: Array) -> None:
    """Of a matrix. numba takes seconds to compile the assignment of a slice."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@compiled
def dot(one: Array, other: Array) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total
