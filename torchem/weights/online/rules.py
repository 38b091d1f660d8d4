"""The adaptive rules of de Freitas, Niranjan and Gee's work on sequential learning."""

import math

import torch
from torch import Tensor

from torchem.weights.e_step.problem import SMALLEST_NOISE
from torchem.weights.e_step.uncertainty import Diagonal
from torchem.weights.online.filter import Filter, Rule
from torchem.weights.online.windowed import Windowed


class Evidence(Rule):
    """MacKay's updates of the prior's precision α and of R, after every row.

    The paper's Q = I/α − P can be indefinite, and would reset P to the prior on every row. Here
    only its positive diagonal is kept, and it is spread over as many rows as have been seen.
    """

    def start(self, state: Filter) -> None:
        rows = torch.full_like(state.R[0], max(1, state.rows_before))
        alpha = len(state.mean) / max(float(state.mean @ state.mean), 1e-12)
        state.memory.update(rows=rows, squares=rows * state.R.diagonal(), alpha=alpha)

    def pinned(self, state: Filter) -> tuple[float, float]:
        """The number of weights that count towards α, and the number that R is corrected for."""
        size = len(state.mean)
        gamma = max(1.0, size - state.memory["alpha"] * float(state.P.diagonal().sum()))
        return gamma, gamma

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        memory, before = state.memory, state.mean
        state.absorb(G, e)
        left = e - G @ (state.mean - before)
        memory["rows"] = rows = memory["rows"] + seen
        memory["squares"] = memory["squares"] + left.square() * state.R.diagonal()
        gamma, spent = self.pinned(state)
        memory["alpha"] = gamma / max(float(state.mean @ state.mean), 1e-12)
        if state.learns("R"):
            freedom = (rows - spent / len(rows)).clamp(min=1)
            state.R = (memory["squares"] / freedom).clamp(min=SMALLEST_NOISE).diag()
        if state.learns("Q"):
            state.Q = (1 / memory["alpha"] - state.P.diagonal()).clamp(min=0) / rows.max()


class Map(Evidence):
    """The same with every weight counted."""

    def pinned(self, state: Filter) -> tuple[float, float]:
        return len(state.mean), 0.0


class Sutton(Rule):
    """Sutton's K1: no Q, and a diagonal P = exp(b) with b learned by gradient descent."""

    rate, bounds = 0.01, (-20.0, math.log(10))

    def start(self, state: Filter) -> None:
        # A fit's variances are far too large once their correlations are dropped.
        first = (
            state.isotropic(0.01 * state.R.diagonal().mean())
            if state.rows_before
            else state.P.diagonal()
        )
        state.P = Diagonal(first.clamp(*map(math.exp, self.bounds)))
        state.Q, state.A = state.isotropic(0.0), None
        state.memory.update(trace=state.isotropic(0.0))

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        P = state.P
        for g, error, noise in zip(G, e, state.R.diagonal(), strict=True):
            trace = state.memory["trace"]
            # The rule is stated for raw errors, and each of g and e has been divided by √R.
            b = P.values.log() + self.rate * noise * error * g * trace
            P.values = b.clamp(*self.bounds).exp()
            gain = P.values * g / (1 + (P.values * g) @ g)
            state.mean = state.mean + gain * error
            state.memory["trace"] = (trace + gain * error) * (1 - gain * g).clamp(min=0)


class Jazwinski(Rule):
    """Q = qI, just large enough to explain the mean of the latest innovations."""

    window = 10

    def start(self, state: Filter) -> None:
        state.memory.update(G=[], e=[])

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        memory = state.memory
        memory.update(G=[*memory["G"], G][-self.window :], e=[*memory["e"], e][-self.window :])
        if state.learns("Q"):
            count = len(memory["e"])
            sums = torch.stack(memory["G"][::-1]).cumsum(0) / count
            mean_error = torch.stack(memory["e"]).mean(0)
            excess = (mean_error.square() - state.P.variances(sums[-1]) - 1 / count).sum()
            state.Q = state.isotropic((excess / sums.square().sum().clamp(min=1e-12)).clamp(min=0))
        state.absorb(G, e)


RULES: dict[str, Rule] = {
    "em": Windowed(),
    "fixed": Rule(),
    "evidence": Evidence(),
    "map": Map(),
    "sutton": Sutton(),
    "jazwinski": Jazwinski(),
}
