"""The course of a fit: linear EM, nonlinear EM, refinement, and the best of them on all rows.

Until the last stage a part of the rows is held out. A later stage must simulate that part clearly
better than the linear one to replace it. A linear system has only the last stage: plain EM.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor, nn
from torch.linalg import LinAlgError

from torchem.latent import m_step, refinement, start
from torchem.latent.e_step import Expectations, Logs, System, smooth
from torchem.latent.settings import Plan
from torchem.latent.validation import Validation
from torchem.numerics.jacobians.flat import trainable

LINEAR, NONLINEAR, REFINED = "linear", "nonlinear", "refined"
#: The most iterations of each kind, while rows are held out and then on all of them.
LENGTHS = {LINEAR: 25, NONLINEAR: 20, REFINED: 18}
LAST_LENGTHS = {LINEAR: math.inf, NONLINEAR: 10, REFINED: 7}
#: The rows in a free run as refinement goes on. Short ones have fewer local minima.
HORIZONS, LM_STEPS = (32, 128, 512), 3
#: In units of the validation loss: what another kind must gain, and what the last stage may lose.
CLEARLY, WORSE = 0.01, 0.1
JUDGE_EVERY, COMPANIONS = 2, 4
SWEEP_TOL = 0.01


class Verdict(NamedTuple):
    """A system's `Score` on the held-out rows, and where in the run it comes from."""

    loss: float = math.inf
    excess: float = 1.0
    kind: str = ""
    age: int = 0
    height: float = 0.0


@dataclass
class Progress:
    """All that a run carries from one iteration to the next."""

    system: System
    kind: str
    #: Whether the held-out rows have been given back.
    last: bool
    age: int = 0
    #: Where the last filter linearised.
    means: Tensor | None = None
    anchor: Tensor | None = None
    tuning: refinement.Tuning = field(default_factory=refinement.Tuning)
    #: The best system so far.
    best: System | None = None
    verdict: Verdict = field(default_factory=Verdict)
    #: The best refined systems, best first, each with its verdict.
    shortlist: list[tuple[System, Verdict]] = field(default_factory=list)


class Stages:
    def __init__(self, plan: Plan, logs: Logs, progress: Progress | None = None) -> None:
        self.plan, self.logs = plan, logs
        self._validation = Validation(logs)
        staged = "rbf" in plan.kinds.values() or self._has_module
        if progress is None:
            first = start.linear_system(plan, self._validation.training if staged else logs)
            progress = Progress(first, LINEAR, last=not staged)
        self.progress = progress

    @property
    def finished(self) -> bool:
        now = self.progress
        return now.last and now.age >= LAST_LENGTHS[now.kind]

    def e_step(self) -> Expectations:
        now = self.progress
        logs = self.logs if now.last else self._validation.training
        found = smooth(now.system, logs, now.means, SWEEP_TOL)
        now.means = None if now.system.is_linear else found.forward.means
        return found

    def m_step(self, found: Expectations) -> None:
        now = self.progress
        now.age += 1
        ends = not now.last and now.age >= LENGTHS[now.kind]
        if ends or (not now.last and now.kind != LINEAR and now.age % JUDGE_EVERY == 0):
            self._judge(found.system, now)
        if ends:
            self.advance(found)
        elif now.kind != REFINED:
            now.system = m_step.updated(found, self.plan.structure)
        else:
            now.system = self._refined(found)

    def _refined(self, found: Expectations) -> System:
        now = self.progress
        if not self.finished:
            refining = self._refinement(found, now.verdict.age if now.last else now.age)
            system, now.tuning = refining.improved(now.tuning, LM_STEPS)
            found = smooth(system, found.logs, now.means, SWEEP_TOL)
        return m_step.updated(found, self.plan.structure, maps=False)

    def _refinement(self, found: Expectations, age: int) -> refinement.Refinement:
        assert self.progress.anchor is not None
        horizons = HORIZONS if self.logs.u.shape[1] else HORIZONS[:1]
        horizon = horizons[(age - 1) * len(horizons) // LENGTHS[REFINED]]
        return refinement.Refinement(found, horizon, self.progress.anchor)

    def companions(self) -> Iterator[System]:
        """The runners-up to a refined system, refined on all rows.

        Systems that fit equally well stray in different ways, so their mean free run is better.
        """
        now = self.progress
        if now.last and now.kind == REFINED:
            for system, verdict in now.shortlist[1:]:
                with suppress(LinAlgError):
                    found = smooth(system, self.logs, tol=SWEEP_TOL)
                    refining = self._refinement(found, LENGTHS[REFINED])
                    tuning = refinement.Tuning(height=verdict.height)
                    system, _ = refining.improved(tuning, 2 * LM_STEPS)
                    if self._validation.score(system, True).loss < now.verdict.loss + WORSE:
                        yield system

    def _judge(self, system: System, now: Progress) -> None:
        score = self._validation.score(system, now.kind == REFINED)
        rival = now.verdict.loss - CLEARLY * (now.verdict.kind != now.kind)
        # The user's own module is trained whatever a linear map might do.
        obliged = now.verdict.kind == LINEAR and self._has_module
        verdict = Verdict(*score, now.kind, now.age, now.tuning.height)
        if now.best is None or obliged or score.loss < rival:
            now.best, now.verdict = system, verdict
        if now.kind == REFINED:
            entries = [*now.shortlist, (system, verdict)]
            now.shortlist = sorted(entries, key=lambda entry: entry[1].loss)[: 1 + COMPANIONS]

    @property
    def _has_module(self) -> bool:
        kinds = self.plan.kinds.values()
        return any(isinstance(kind, nn.Module) and trainable(kind) for kind in kinds)

    def advance(self, found: Expectations) -> None:
        """Go on to the next stage."""
        now = self.progress
        weights = refinement.free_weights(now.system)
        refines = self.plan.refine and 0 < len(weights) <= refinement.MOST_WEIGHTS
        if now.kind == LINEAR:
            now.kind, now.system = NONLINEAR, start.nonlinear_system(self.plan, found)
            now.means = found.forward.means
        elif now.kind == NONLINEAR and refines:
            now.kind, now.anchor = REFINED, weights
        else:
            assert now.best is not None
            now.kind, now.system, now.last, now.means = now.verdict.kind, now.best, True, None
            now.tuning = refinement.Tuning(height=now.verdict.height)
        now.age = 0

    def give_up(self, sound: System) -> None:
        """After a divergence, go back to a sound system. A held-out stage ends there."""
        now = self.progress
        now.system, now.means = sound, None
        now.age = now.age + 1 if now.last else LENGTHS[now.kind] - 1

    def choices(self, sound: System) -> list[tuple[System, str, float]]:
        """The systems to end on, best first, each with its kind and its `excess`."""
        now = replace(self.progress)
        if not now.last:
            self._judge(now.system, now)
        if now.best is None:
            return [(now.system, now.kind, 1.0), (sound, now.kind, 1.0)]
        systems = [now.best]
        if (
            now.last
            and self._validation.score(now.system, now.kind == REFINED).loss
            < now.verdict.loss + WORSE
        ):
            systems.insert(0, now.system)
        return [(system, now.verdict.kind, now.verdict.excess) for system in systems]
