"""The adaptive rules of de Freitas, Niranjan and Gee's work on sequential learning."""

import math
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from torchem.errors import TorchemError
from torchem.numerics.gaussian import diagonal
from torchem.weights.e_step.filter import Filter
from torchem.weights.e_step.problem import SMALLEST_NOISE
from torchem.weights.e_step.uncertainty import Diagonal
from torchem.weights.online.rule import Rule
from torchem.weights.online.windowed import Windowed


@dataclass
class Evidence(Rule):
    """MacKay's updates of the prior's precision α and of R, after every row.

    The paper's Q = I/α − P can be indefinite, and would reset P to the prior on every row. Here
    only its positive diagonal is kept, and it is spread over as many rows as have been seen.
    """

    form = "evidence"
    rows: Tensor
    squares: Tensor
    alpha: float

    @classmethod
    def start(cls, state: Filter, rows_before: int) -> Self:
        rows = torch.full_like(state.R[0], max(1, rows_before))
        alpha = len(state.mean) / max(float(state.mean @ state.mean), 1e-12)
        return cls(rows, rows * state.R.diagonal(), alpha)

    def pinned(self, state: Filter) -> tuple[float, float]:
        """The number of weights that count towards α, and the number that R is corrected for."""
        size = len(state.mean)
        gamma = max(1.0, size - self.alpha * float(state.P.diagonal().sum()))
        return gamma, gamma

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        before = state.mean
        state.absorb(G, e)
        left = e - G @ (state.mean - before)
        self.rows = rows = self.rows + seen
        self.squares = self.squares + left.square() * state.R.diagonal()
        gamma, spent = self.pinned(state)
        self.alpha = gamma / max(float(state.mean @ state.mean), 1e-12)
        if state.learns("R"):
            freedom = (rows - spent / len(rows)).clamp(min=1)
            state.R = (self.squares / freedom).clamp(min=SMALLEST_NOISE).diag()
        if state.learns("Q"):
            state.Q = (1 / self.alpha - state.P.diagonal()).clamp(min=0) / rows.max()


class Map(Evidence):
    """The same with every weight counted."""

    form = "map"

    def pinned(self, state: Filter) -> tuple[float, float]:
        return len(state.mean), 0.0


@dataclass
class Sutton(Rule):
    """Sutton's K1: no Q, and a diagonal P = exp(b) with b learned by gradient descent."""

    form, rate, bounds = "sutton", 0.01, (-20.0, math.log(10))
    trace: Tensor

    @classmethod
    def start(cls, state: Filter, rows_before: int) -> Self:
        if state.A is not None:
            raise TorchemError("adapt='sutton' cannot follow a transition A. Use adapt='em'.")
        # A fit's variances are far too large once their correlations are dropped.
        small = state.isotropic(0.01 * state.R.diagonal().mean())
        first = small if rows_before else state.P.diagonal()
        state.P = Diagonal(first.clamp(*map(math.exp, cls.bounds)))
        state.Q = state.isotropic(0.0) if state.learns("Q") else diagonal(state.Q)
        return cls(state.isotropic(0.0))

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        P = state.P
        for g, error, noise in zip(G, e, state.R.diagonal(), strict=True):
            trace = self.trace
            # The rule is stated for raw errors, and each of g and e has been divided by √R.
            b = P.values.log() + self.rate * noise * error * g * trace
            P.values = b.clamp(*self.bounds).exp()
            gain = P.values * g / (1 + (P.values * g) @ g)
            state.mean = state.mean + gain * error
            self.trace = (trace + gain * error) * (1 - gain * g).clamp(min=0)


@dataclass
class Jazwinski(Rule):
    """Q = qI, just large enough to explain the mean of the latest innovations."""

    form, window = "jazwinski", 10
    G: list[Tensor] = field(default_factory=list)
    e: list[Tensor] = field(default_factory=list)

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        self.G, self.e = [*self.G, G][-self.window :], [*self.e, e][-self.window :]
        if state.learns("Q"):
            count = len(self.e)
            sums = torch.stack(self.G[::-1]).cumsum(0) / count
            mean_error = torch.stack(self.e).mean(0)
            excess = (mean_error.square() - state.P.variances(sums[-1]) - 1 / count).sum()
            state.Q = state.isotropic((excess / sums.square().sum().clamp(min=1e-12)).clamp(min=0))
        state.absorb(G, e)


RULES = {rule.form: rule for rule in (Windowed, Rule, Evidence, Map, Sutton, Jazwinski)}
