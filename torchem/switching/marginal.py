"""Rao-Blackwellised particles for Gaussian noise: each draws classes, and carries a Kalman filter.

The smoother is backward simulation, with an information filter over the later rows. In the compiled
loops, particles lie along the last axis, and each is a column of its mean and its flat covariance.
"""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchem.numerics.compiling import (
    Array,
    array,
    compiled,
    entry_point,
    require,
    require_within,
    tensors,
)
from torchem.numerics.kalman import Gaussians, multiply
from torchem.numerics.shapes import OrEmpty
from torchem.switching.markov import LEAST_PROBABILITY
from torchem.switching.particles import Dynamics, ParticleFilter, Particles, Random


class MarginalFilter(ParticleFilter):
    """Every particle tries every class, and the likeliest children survive."""

    def __init__(
        self,
        dynamics: Dynamics,
        R: Float[Tensor, " dim"],
        first: Gaussians,
        count: int,
        random: Random,
    ) -> None:
        super().__init__(dynamics, random)
        self._R = R
        self._live = dynamics.classes
        room, column = count * dynamics.classes, array(torch.cat([*map(torch.flatten, first)]))
        self._cloud, self._classes = column[:, None].repeat(room, 1), np.arange(room)
        self._weights = np.pad(array(dynamics.first), (0, room - dynamics.classes))
        self._steps = [*map(array, dynamics.on_state)]

    def step(self, z: Tensor) -> None:
        self._forward(z[None], None, 0)

    def _forward(self, z: Tensor, allowed: Tensor | None, keep: int) -> tuple[Array, Array]:
        rows, dynamics = len(z) * bool(keep), self.dynamics
        kept = np.empty((rows, keep, len(self._cloud))), np.empty((rows, keep), np.int64)
        transition_probs = torch.stack(
            [dynamics.transition_probs(not self.rows), dynamics.M]
        ).clamp(min=LEAST_PROBABILITY)
        uniforms = self.random.uniform(len(z), 1 + bool(keep))
        given = map(
            array, (transition_probs, self._R, z, z[:0] if allowed is None else allowed, uniforms)
        )
        particles = self._cloud, self._classes, self._weights, self._live
        arguments: list[Any] = [*self._steps, *given, *particles, *kept]
        self._live, total = forward(*arguments)
        self.log_likelihood, self.rows = self.log_likelihood + total, self.rows + len(z)
        return kept

    def smoothed_classes(
        self, z: Tensor, allowed: Tensor | None, candidates: int, count: int
    ) -> Int[Tensor, "rows count"]:
        """Filter all of z, and draw paths backwards among a few candidates at each row."""
        kept = self._forward(z, allowed, candidates)
        log_M = self.dynamics.M.clamp(min=1e-300).log()
        uniforms = array(self.random.uniform(len(z), count).flip(0))
        arguments = *self._steps, *map(array, (log_M, self._R, z)), *kept, uniforms
        drawn = backward(*arguments)
        return torch.from_numpy(drawn).to(z.device)

    def _particles(self) -> Particles:
        parts = self._weights, self._classes, self._cloud.T
        weights, classes, cloud = tensors((part[: self._live] for part in parts), self._R)
        n = self.dynamics.size
        return Particles(weights, classes, cloud[:, :n], cloud[:, n:].unflatten(1, (n, n)))


@compiled
def _copies(weights: Array, live: int, count: int, uniform: float, copies: Array) -> None:
    """Systematic resampling."""
    total, running, given = 0.0, 0.0, 0
    for p in range(live):
        total += weights[p]
    for p in range(live):
        running += weights[p]
        end = count if p == live - 1 else min(count, int(running * (count / total) + uniform))
        copies[p], given = max(0, end - given), max(given, end)


@compiled
def _add(target: Array, factor: float, source: Array, count: int) -> None:
    for p in range(count if factor else 0):
        target[p] += factor * source[p]


@compiled
def _predict(
    F: Array, c: Array, Q: Array, old: Array, new: Array, FP: Array, at: int, count: int
) -> None:
    """m ← F m + c and P ← F P F' + Q, for `count` particles, written to `new` from `at`."""
    n = len(F)
    for i in range(n):
        new[i, at : at + count] = c[i]
        for j in range(n):
            _add(new[i, at:], F[i, j], old[j], count)
            FP[j, :count] = 0.0
            for k in range(n):
                _add(FP[j], F[i, k], old[n + k * n + j], count)
        for j in range(n):
            entries = new[n + i * n + j, at:]
            entries[:count] = Q[i, j]
            for k in range(n):
                _add(entries, F[j, k], FP[k], count)


@compiled
def _observe(
    cloud: Array, n: int, j: int, z: float, R: float, log_weights: Array, W: Array, live: int
) -> None:
    """The Kalman update of every particle on z, which is entry j of the state plus N(0, R)."""
    mean, variance, scale, innovation = cloud[j], cloud[n + j * n + j], W[n], W[n + 1]
    for p in range(live):
        scale[p] = 1 / math.sqrt(variance[p] + R)
        innovation[p] = (z - mean[p]) * scale[p]
        log_weights[p] -= innovation[p] ** 2 / 2
    for i in range(n):
        gain, cross, mean = W[i], cloud[n + j * n + i], cloud[i]
        for p in range(live):
            gain[p] = cross[p] * scale[p]
            mean[p] += gain[p] * innovation[p]
    for i in range(n):
        for k in range(n):
            entries, left, right = cloud[n + i * n + k], W[i], W[k]
            for p in range(live):
                entries[p] -= left[p] * right[p]


_SYSTEM = {"F": "kinds n n", "c": "kinds n", "Q": "kinds n n", "R": "dim", "z": "rows dim"}


@entry_point(
    "dim <= n and 0 < kinds <= room and draws and (not stored or stored == rows and draws == 2)",
    **_SYSTEM,
    transition_probs="2 kinds kinds",
    allowed=OrEmpty("rows kinds"),
    uniforms="rows draws",
    cloud="n+n*n room",
    classes="room",
    weights="room",
    kept="stored keep n+n*n",
    kept_classes="stored keep",
)
def forward(
    F: Array,
    c: Array,
    Q: Array,
    transition_probs: Array,
    R: Array,
    z: Array,
    allowed: Array,
    uniforms: Array,
    cloud: Array,
    classes: Array,
    weights: Array,
    live: int,
    kept: Array,
    kept_classes: Array,
) -> tuple[int, float]:
    """Moves the `live` first particles on, in place, by M at the first row and M at later ones.

    If `kept` has room, it gets a subsample at each row. Returns `live` and the log-likelihood.
    """
    (kinds, n), room, total = c.shape, len(weights), 0.0
    require(0 < live <= room)
    require_within(classes[:live], 0, kinds)
    count, copies, log_weights = room // kinds, np.empty(room, np.int64), np.empty(room)
    old, W = np.empty((len(cloud), count)), np.empty((n + 2, room))
    chosen, before = np.empty(count, np.int64), np.empty(count, np.int64)
    for t in range(len(z)):
        # Particles with one history are kept once, with the number of their copies in the weight.
        _copies(weights, live, count, uniforms[t, 0], copies)
        parents = 0
        for p in range(live):
            if copies[p]:
                chosen[parents], before[parents], parents = p, classes[p], parents + 1
        for i in range(len(cloud)):
            for p in range(parents):
                old[i, p] = cloud[i, chosen[p]]
        live, M = parents * kinds, transition_probs[min(t, 1)]
        for kind in range(kinds):
            _predict(F[kind], c[kind], Q[kind], old, cloud, W, kind * parents, parents)
            for p in range(parents):
                child = kind * parents + p
                classes[child], log_weights[child] = kind, allowed[t, kind] if len(allowed) else 0.0
                weights[child] = M[before[p], kind] * copies[chosen[p]] / count
        for j in range(z.shape[1]):
            if not np.isnan(z[t, j]):
                _observe(cloud, n, j, z[t, j], R[j], log_weights, W, live)
                # Relative to the first particle's, so that the product cannot underflow.
                total += math.log(W[n, 0]) - math.log(2 * math.pi) / 2
                for p in range(live):
                    weights[p] *= W[n, p] / W[n, 0]
        top, mass = log_weights[:live].max(), 0.0
        for p in range(live):
            weights[p] *= math.exp(log_weights[p] - top)
            mass += weights[p]
        total += top + math.log(mass)
        for p in range(live):
            weights[p] /= mass
        if len(kept):
            _copies(weights, live, kept.shape[1], uniforms[t, 1], copies)
            place = 0
            for p in range(live):
                for _ in range(copies[p]):
                    for i in range(len(cloud)):
                        kept[t, place, i] = cloud[i, p]
                    kept_classes[t, place], place = classes[p], place + 1
    return live, total


@compiled
def _solve(matrix: Array, right: Array) -> float:
    """right ← matrix⁻¹ right, which spoils the matrix. Returns its determinant's log."""
    n, log_det = len(matrix), 0.0
    for j in range(n):
        pivot = j
        for i in range(j + 1, n):
            pivot = i if abs(matrix[i, j]) > abs(matrix[pivot, j]) else pivot
        for k in range(n):
            matrix[j, k], matrix[pivot, k] = matrix[pivot, k], matrix[j, k]
        log_det += math.log(abs(matrix[j, j]))
        for k in range(right.shape[1]):
            right[j, k], right[pivot, k] = right[pivot, k], right[j, k]
        for i in range(n):
            factor = matrix[i, j] / matrix[j, j] if i != j else 0.0
            for k in range(j + 1, n):
                matrix[i, k] -= factor * matrix[j, k]
            for k in range(right.shape[1]):
                right[i, k] -= factor * right[j, k]
    for j in range(n):
        for k in range(right.shape[1]):
            right[j, k] /= matrix[j, j]
    return log_det


@entry_point(
    "dim <= n and keep",
    **_SYSTEM,
    log_M="kinds kinds",
    kept="rows keep n+n*n",
    classes="rows keep",
    uniforms="rows _",
)
def backward(
    F: Array,
    c: Array,
    Q: Array,
    log_M: Array,
    R: Array,
    z: Array,
    kept: Array,
    classes: Array,
    uniforms: Array,
) -> Array:
    """Draws of the classes given all of z, one for each column of the uniforms."""
    (rows, draws), n, candidates = uniforms.shape, c.shape[1], kept.shape[1]
    require_within(classes, 0, len(c))
    drawn, log_weights = np.empty((rows, draws), np.int64), np.empty(candidates)
    joint, gap, moved = np.empty((n, n)), np.empty(n), np.empty((n, 1))
    right, both = np.empty((n, n + 1)), np.empty((n, n + 1))
    for draw in range(draws):
        # The likelihood of the later rows is exp(shift·s − s'·information·s/2) in the state s.
        information, shift = np.zeros((n, n)), np.zeros(n)
        for t in range(rows - 1, -1, -1):
            for p in range(candidates):
                particle = kept[t, p]
                log_weights[p] = log_M[classes[t, p], drawn[t + 1, draw]] if t < rows - 1 else 0.0
                for i in range(n):
                    gap[i] = shift[i]
                    for k in range(n):
                        gap[i] -= information[i, k] * particle[k]
                    log_weights[p] += (shift[i] + gap[i]) * particle[i] / 2
                for i in range(n):
                    moved[i, 0] = 0.0
                    for k in range(n):
                        moved[i, 0] += particle[n + i * n + k] * gap[k]
                        entry = 1.0 if i == k else 0.0
                        for j in range(n):
                            entry += particle[n + i * n + j] * information[j, k]
                        joint[i, k] = entry
                log_weights[p] -= _solve(joint, moved) / 2
                for i in range(n):
                    log_weights[p] += gap[i] * moved[i, 0] / 2
            top, mass, p = log_weights.max(), 0.0, 0
            for each in range(candidates):
                mass += math.exp(log_weights[each] - top)
                log_weights[each] = mass
            while p < candidates - 1 and uniforms[t, draw] * mass > log_weights[p]:
                p += 1
            drawn[t, draw] = kind = classes[t, p]
            for j in range(z.shape[1]):
                if not np.isnan(z[t, j]):
                    information[j, j] += 1 / R[j]
                    shift[j] += z[t, j] / R[j]
            multiply(information, Q[kind], joint)
            multiply(information, F[kind], right)
            for i in range(n):
                joint[i, i], right[i, n] = joint[i, i] + 1, shift[i]
                for k in range(n):
                    right[i, n] -= information[i, k] * c[kind, k]
            _solve(joint, right)
            multiply(F[kind].T, right, both)
            for i in range(n):
                shift[i] = both[i, n]
                for j in range(n):
                    information[i, j] = both[i, j]
    return drawn
