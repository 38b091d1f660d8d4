"""The default online rule: the EM statistics of each short window of rows move Q and R.

A window that shows a sudden change is first learned again with more drift.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchem.numerics.compiling import Array, array
from torchem.weights.e_step.filter import Filter
from torchem.weights.online import adaptation
from torchem.weights.online.adaptation import FIXED, FREE, MOST_DOUBT, SCALAR, Adapting
from torchem.weights.online.recent import Recent, spread
from torchem.weights.online.rule import Rule

WINDOW = 24
#: The log-likelihood ratio that shows a sudden change, and the share of it expected to go on.
SUDDEN, LASTING = 2.0, 0.2
#: A fit switches off the weights that its own rows did not need. To let later rows use them, all
#: weights get this much doubt, as a multiple of R, and this share of the drift.
REOPENING, EVEN_SHARE = 0.5, 0.3


@dataclass
class Windowed(Rule):
    form = "em"
    #: The covariance of the variances' logs.
    doubt: Tensor
    #: Whether a fit's unused weights are still to be reopened.
    fitted: bool
    window: Recent

    @classmethod
    def start(cls, state: Filter, rows_before: int) -> Self:
        wander = adaptation.wander(len(state.network.group_sizes), len(state.R))
        doubt = 10 * wander if rows_before else MOST_DOUBT * np.eye(len(wander))
        # A label tells so little that what was reopened would take too long to learn again.
        fitted = bool(rows_before) and state.likelihood.has_noise and state.learns("Q")
        return cls(torch.from_numpy(doubt), fitted, Recent.start(state, WINDOW))

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        self.window.add(state, G, e, step, seen)
        state.absorb(G, e)
        self.adapt_if_due(state)

    def adapt_if_due(self, state: Filter) -> None:
        if self.window.is_full:
            if state.A is None:
                self._adapt(state)
            self.restart(state)

    def restart(self, state: Filter) -> None:
        self.window = Recent.start(state, WINDOW)

    def adapting(self, structure: dict[str, str], sizes: list[int]) -> Adapting:
        """With a new copy of its doubt, which that may change."""
        doubt = array(self.doubt).copy()
        self.doubt, forms = torch.from_numpy(doubt), {"fixed": FIXED, "scalar": SCALAR}
        Q, R = (forms.get(structure[name], FREE) for name in "QR")
        return Adapting(doubt, np.array(sizes), Q, R, SUDDEN)

    def _adapt(self, state: Filter) -> None:
        G, _, elapsed = self.window.entries()
        how = self.adapting(state.structure, state.network.group_sizes)
        how = how if state.Q.ndim == 1 else how._replace(Q=FIXED)
        if len(extra := self._step(state, how)):
            self._learn_again(state, spread(state, extra), float(elapsed[-1]))
            how.doubt[np.diag_indices(len(extra))] += MOST_DOUBT
            self._step(state, how._replace(sudden=math.inf))
        if self.fitted and how.Q != FIXED and elapsed[-1] > 0:
            self.fitted, sensitivity = False, G.square().mean(0)
            even = state.isotropic((1 / sensitivity.sum()).nan_to_num(posinf=0))
            state.Q = state.Q.lerp(even * (sensitivity @ state.Q), EVEN_SHARE)
            state.P.widen_(even, REOPENING)

    def _step(self, state: Filter, how: Adapting) -> Array:
        window, is_diagonal = self.window, state.Q.ndim == 1
        G, _, elapsed = window.entries()
        S, R = array(window.P.times(G) @ G.T), array(state.R).copy()
        Q = array(state.Q).copy() if is_diagonal else np.zeros(G.shape[1])
        if not is_diagonal:
            S += array(G @ state.Q @ G.T) * np.minimum.outer(elapsed, elapsed)
        extra = adaptation.adapt(S, window.arrays, Q, R, how)
        state.R = torch.from_numpy(R).to(state.R)
        state.Q = torch.from_numpy(Q).to(state.Q) if is_diagonal else state.Q
        return extra

    def _learn_again(self, state: Filter, extra: Tensor, duration: float) -> None:
        self.window = self.window.copy()
        self.window.P.widen_(extra, duration)
        self.window.learn_again(state, state.Q + extra)
        state.Q = state.Q + LASTING * extra
