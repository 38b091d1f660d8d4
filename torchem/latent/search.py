"""The model search: which order, dead time and maps simulate the held-out rows best.

It is a queue of steps, so that a fit can be saved and resumed between any two. An "em" step is an
EM iteration, which `training` does; every other step makes or chooses candidates. The stages are:

    LINEAR      linear systems of each order
    NONLINEAR   the paper's EM, with kernels or modules
    REFINED     fits to free runs, and integrators where a pole may be 1
    FINAL       the best few on all rows, and then EM with the queue empty

A linear system of a given order needs no search, and has only the last stage: plain EM.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import median
from typing import NamedTuple

from torch import Tensor

from torchem.latent import start
from torchem.latent.candidates import SWEEP_TOL, WORSE, Candidate, CandidateFitter, best
from torchem.latent.e_step import smooth
from torchem.latent.linear import distance_from_integrator
from torchem.latent.settings import Plan
from torchem.latent.subspace import delayed, estimate_delays
from torchem.latent.system import Data, System

LINEAR, NONLINEAR, REFINED, FINAL = range(4)
STAGE_NAMES = "linear", "nonlinear", "refined", "final"
#: The EM iterations before and after kernels or modules come in, and in the last stage those of a
#: nonlinear system from EM, or of a refined system's noise.
LENGTHS = {"linear": 25, "nonlinear": 20, "last": 15, "noise": 3}
#: The orders that are always tried, and the largest; and the rows of a long record.
FEW_STATES, MOST_STATES, LONG_RECORD = 4, 12, 5000
#: The networks for each order, then for the best order, and the most that are kept.
FIRST_SEEDS, MORE_SEEDS, MEMBERS = 4, 8, 11
#: In validation loss: what nonlinear maps and a dead time must gain, and what a member may lose.
NONLINEAR_GAIN, DELAY_GAIN, MEMBER_MARGIN = 0.05, 0.3, 4.0
#: A pole may be 1 if the training rows span fewer than this many of its time constants.
TIME_CONSTANTS = 5
#: The networks for an integrator of each order, and the most integrators that are kept.
INTEGRATOR_SEEDS, INTEGRATORS = {1: 0, 2: 6, 3: 2}, 8
#: The networks that stand beside a linear system, for the chance that the plant is not linear.
RIVALS = 4


class Step(NamedTuple):
    """One iteration's work."""

    #: "em", or a key of `ModelSearch.carry_out`. Checkpoints hold these names.
    action: str
    stage: int
    arguments: tuple[int, ...] = ()


@dataclass
class Progress:
    """All that a run carries from one iteration to the next."""

    #: The system that the next E-step smooths.
    system: System
    steps: list[Step]
    stage: int = LINEAR
    #: Where the last filter linearised.
    means: Tensor | None = None
    delays: list[int] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)
    #: In the last stage: the chosen ones as fitted to all rows so far, and its EM iterations.
    members: list[Candidate] = field(default_factory=list)
    age: int = 0


class ModelSearch:
    """Plans the steps, and keeps the candidates. It resumes from any `progress`."""

    def __init__(self, plan: Plan, data: Data, progress: Progress | None = None) -> None:
        self.plan, self._undelayed = plan, data
        self.fitter = self._fitter_for(progress.delays if progress else [])
        self.progress = progress or self._first_progress()

    def _first_progress(self) -> Progress:
        plan, data = self.plan, self._undelayed
        if plan.states and not plan.learns_nonlinear:
            return Progress(start.linear_system(plan, data), [], FINAL)
        first = start.linear_system(plan._replace(states=plan.states or 1), self.fitter.training)
        if plan.states and not plan.has_networks:
            steps = [Step("em", LINEAR)] * LENGTHS["linear"]
            return Progress(first, [*steps, Step("bend", LINEAR)])
        orders = range(1, (plan.states or min(FEW_STATES, self._most_states)) + 1)
        orders = orders if plan.is_free and not plan.trains_module else orders[-1:]
        steps = [Step("lines", LINEAR, (states,)) for states in orders[-FEW_STATES:]]
        steps += [] if plan.states else [Step("delay", LINEAR), Step("more_lines", LINEAR)]
        return Progress(first, [*steps, Step("bend", LINEAR)])

    def _fitter_for(self, delays: list[int]) -> CandidateFitter:
        rows = delayed(self._undelayed.rows, delays)
        return CandidateFitter(self.plan, replace(self._undelayed, rows=rows))

    @property
    def _most_states(self) -> int:
        """The largest order for which there are enough rows."""
        rows = self.fitter.training.rows
        return max(1, min(MOST_STATES, (len(rows.y) - len(rows.lengths)) // 15))

    @property
    def _budget_divisor(self) -> int:
        """A long record gets fewer seeds: it is slow to fit, and leaves less to chance."""
        return 2 if len(self._undelayed.u) > LONG_RECORD else 1

    @property
    def finished(self) -> bool:
        """Whether the final stage has had its iterations. Linear EM goes on until it converges."""
        now = self.progress
        if not now.members:
            return False
        if now.members[0].horizon:
            return now.age >= LENGTHS["noise"]
        return now.members[0].kind != "linear" and now.age >= LENGTHS["last"]

    @property
    def data(self) -> Data:
        """The rows that EM sees: all of them only in the final stage."""
        return self.fitter.data if self.progress.stage == FINAL else self.fitter.training

    def next_step(self) -> Step | None:
        """Take a step off the queue and enter its stage. None once only the final EM is left."""
        now = self.progress
        if not now.steps:
            return None
        step = now.steps.pop(0)
        now.stage = step.stage
        return step

    def carry_out(self, step: Step) -> None:
        """Do a step that is not an EM iteration."""
        actions: dict[str, Callable[..., None]] = {
            "lines": self._try_linear,
            "delay": self._try_dead_time,
            "more_lines": self._try_higher_orders,
            "bend": self._end_linear_stage,
            "network": self._try_network,
            "integrator": self._try_integrator,
            "integrating_network": self._try_integrating_network,
            "kernels": self._try_kernels,
            "refine": self._refine,
            "choose": self._choose,
            "refit": self._refit,
        }
        actions[step.action](*step.arguments)

    def roll_back(self, finite: System, stage: int) -> None:
        """After a divergence, go back to a finite system. EM on part of the rows ends there."""
        now = self.progress
        now.system, now.means, now.age = finite, None, now.age + (not now.steps)
        now.steps = [step for step in now.steps if step != Step("em", stage)]

    def _add(self, candidates: list[Candidate]) -> None:
        now = self.progress
        now.candidates = now.candidates + candidates
        if leaders := best(candidates):
            now.system, now.means = leaders[0].system, None

    def score_iterate(self) -> None:
        """Make every other iterate of nonlinear EM a candidate: later ones may simulate worse."""
        now = self.progress
        if now.stage == NONLINEAR and len(now.steps) % 2:
            now.candidates = [*now.candidates, self.fitter.scored(now.system)]

    def _candidates(self, nonlinear: bool, integrates: bool = False) -> list[Candidate]:
        return [
            candidate
            for candidate in self.progress.candidates
            if (
                candidate.system.learns_nonlinear,
                candidate.system.integrates and self.plan.is_free,
            )
            == (nonlinear, integrates)
        ]

    def _best_linear(self, states: int | None = None) -> Candidate | None:
        candidates = [
            candidate
            for candidate in self._candidates(nonlinear=False)
            if states in (None, candidate.states)
        ]
        return next(iter(best(candidates)), None)

    def _try_linear(self, states: int) -> None:
        self._add(self.fitter.linear_candidates(states, self._best_linear(states - 1)))

    def _try_dead_time(self) -> None:
        """Start again with delayed inputs, if that is clearly better."""
        now, linear = self.progress, self._best_linear()
        if linear is None:
            return
        delays = estimate_delays(self.fitter.training.rows)
        if max(delays, default=0) < 2:
            return
        # One row less, since too long a delay cannot be made up for.
        delays = [max(0, delay - 1) for delay in delays]
        fitter, candidates = self._fitter_for(delays), list[Candidate]()
        for states in range(1, min(FEW_STATES, self._most_states) + 1):
            candidates += fitter.linear_candidates(states, next(iter(best(candidates[-2:])), None))
        undelayed = linear._replace(loss=linear.loss - DELAY_GAIN)
        if best([undelayed, *candidates])[0] is not undelayed:
            self.fitter, now.delays, now.candidates = fitter, delays, []
            self._add(candidates)

    def _try_higher_orders(self) -> None:
        """Until two more states have gained nothing."""
        for states in range(FEW_STATES + 1, self._most_states + 1):
            if (linear := self._best_linear()) and linear.states >= states - 2:
                self._try_linear(states)

    def _end_linear_stage(self) -> None:
        """Plan the rest of the search from the best linear system."""
        now, plan, fitter = self.progress, self.plan, self.fitter
        if not now.candidates:
            self._add([fitter.scored(now.system), *fitter.refined(now.system, 64)])
        now.steps = [*self._integrator_steps(), Step("choose", FINAL)]
        now.candidates = [
            candidate for candidate in now.candidates if plan.states in (None, candidate.states)
        ]
        linear = self._best_linear()
        if linear is None or not plan.learns_nonlinear:
            return
        if plan.has_networks:
            now.steps[:0] = self._network_steps(linear.states)
            return
        self._start_nonlinear(linear.states)
        now.stage = NONLINEAR
        now.steps[:0] = [Step("em", NONLINEAR)] * LENGTHS["nonlinear"] + [Step("refine", REFINED)]

    def _network_steps(self, linear_order: int) -> list[Step]:
        """A few seeds for each likely order, then kernels, then more seeds for the best orders."""
        plan = self.plan
        near = {linear_order, min(linear_order + 1, self._most_states)} if linear_order > 2 else {1}
        orders = [plan.states] if plan.states else sorted({2, 3} | near)
        steps = [
            Step("network", REFINED, (states, seed))
            for seed in range(FIRST_SEEDS // self._budget_divisor)
            for states in orders
            if self._best_linear(states)
        ]
        if plan.kinds["dynamics"] == "auto":
            steps.append(Step("kernels", REFINED))
        seeds = range(FIRST_SEEDS, FIRST_SEEDS + MORE_SEEDS // self._budget_divisor)
        return steps + [Step("network", REFINED, (0, seed)) for seed in seeds]

    def _integrator_steps(self) -> list[Step]:
        """A free run multiplies any error in a pole at 1, so such a pole is also tried as exact."""
        plan, training = self.plan, self.fitter.training
        is_searched = plan.has_networks or not (plan.states or plan.learns_nonlinear)
        if not (is_searched and plan.is_free and plan.refine and training.u.shape[1]):
            return []
        # At higher orders, a spare state often ends up near 1 by chance.
        lowest = min((candidate.states for candidate in self.progress.candidates), default=1)
        simplest = filter(None, map(self._best_linear, (lowest, lowest + 1)))
        limit = TIME_CONSTANTS / max(training.rows.lengths)
        if not any(distance_from_integrator(candidate.system) < limit for candidate in simplest):
            return []
        steps = []
        for states in [plan.states] if plan.states else INTEGRATOR_SEEDS:
            seeds = range(
                INTEGRATOR_SEEDS[min(states, 2 if plan.states else 3)] * plan.has_networks
            )
            steps.append(Step("integrator", REFINED, (states,)))
            steps += [Step("integrating_network", REFINED, (states, seed)) for seed in seeds]
        return steps

    def _try_integrator(self, states: int) -> None:
        if linear := self._best_linear(states):
            self._add(self.fitter.integrating_candidates(linear.system))

    def _try_integrating_network(self, states: int, seed: int) -> None:
        for linear in self._candidates(nonlinear=False, integrates=True):
            if linear.states == states:
                self._add(self.fitter.network_candidates(linear.system, seed))

    def _start_nonlinear(self, states: int) -> None:
        """Go on from EM's linear system, with kernels or modules in place."""
        now = self.progress
        linear = next(
            candidate
            for candidate in now.candidates
            if candidate.states == states and not candidate.horizon
        )
        smoothed = smooth(linear.system, self.fitter.training, tol=SWEEP_TOL)
        now.system = start.nonlinear_system(self.plan._replace(states=states), smoothed)
        now.means = smoothed.forward.means

    def _refine(self) -> None:
        system = self.progress.system
        self._add([self.fitter.scored(system), *self.fitter.refined(system, 32)])

    def _try_kernels(self) -> None:
        self._start_nonlinear(best(self.progress.candidates)[0].states)
        self.progress.system = self.fitter.by_em(self.progress.system)
        self._refine()

    def _try_network(self, states: int, seed: int) -> None:
        """Zero states stands for the order of one of the best so far."""
        leaders = best(self.progress.candidates, 2)
        if linear := self._best_linear(states or leaders[seed // 4 % len(leaders)].states):
            self._add(self.fitter.network_candidates(linear.system, seed))

    def chosen(self) -> list[Candidate]:
        """The ensemble's members, best first.

        Integrators have places of their own. Their merit shows outside the training range, so the
        held-out rows alone would seldom keep them.
        """
        members = self._chosen_freely()
        integrators = self._candidates(False, integrates=True) + self._candidates(True, True)
        limit = min((candidate.loss for candidate in members), default=math.inf) + MEMBER_MARGIN
        integrators = [
            candidate for candidate in best(integrators, INTEGRATORS) if candidate.loss < limit
        ]
        if members and integrators and integrators[0].loss < members[0].loss - NONLINEAR_GAIN:
            return integrators + members
        return members + integrators

    def final_members(self) -> tuple[list[Candidate], list[Candidate]]:
        """Wherever the run stands: the members to keep, and those that never saw held-out rows."""
        now, fitter = self.progress, self.fitter
        is_scored = any(candidate.system is now.system for candidate in now.candidates)
        if now.steps and not now.members and not is_scored:
            self.progress = replace(now, candidates=[*now.candidates, fitter.scored(now.system)])
        held_out = self.chosen()
        members = now.members or held_out or [Candidate(now.system, math.inf)]
        last = members[0]._replace(system=now.system)
        if now.stage == FINAL and (
            not held_out or fitter.scored(last.system, last.horizon).loss < held_out[0].loss + WORSE
        ):
            members = [last, *members[1:]]
        return members, held_out

    def _chosen_freely(self) -> list[Candidate]:
        """Led by a linear system, unless others are clearly better."""
        linear, plan = self._best_linear(), self.plan
        nonlinear = best(self._candidates(nonlinear=True), MEMBERS // self._budget_divisor)
        # Iterates of one EM run are too much alike.
        nonlinear = nonlinear[:1] + [candidate for candidate in nonlinear[1:] if candidate.horizon]
        # The user's own module is trained whatever a linear map might do.
        if linear is None or (nonlinear and plan.trains_module):
            return nonlinear
        if (
            not nonlinear
            or median(candidate.loss for candidate in nonlinear[:3]) > linear.loss - NONLINEAR_GAIN
        ):
            candidates = best(self._candidates(nonlinear=False), 1 if plan.states else MEMBERS // 2)
            candidates += nonlinear[:RIVALS] if plan.has_networks else []
            return [
                candidate
                for candidate in candidates
                if candidate.loss < linear.loss + MEMBER_MARGIN
            ]
        return [
            candidate
            for candidate in (*nonlinear, linear)
            if candidate.loss < nonlinear[0].loss + MEMBER_MARGIN
        ]

    def _choose(self) -> None:
        now = self.progress
        now.members = self.chosen() or [Candidate(now.system, math.inf)]
        now.steps = [Step("refit", FINAL, (index,)) for index in range(1, len(now.members))]
        self._refit(0)

    def _refit(self, index: int) -> None:
        now, members = self.progress, [*self.progress.members]
        members[index] = self.fitter.on_all_rows(members[index])
        now.members, now.system, now.means = members, members[0].system, None
