"""Where EM starts: the best of several ways to split the rows among the classes.

One class is fitted to all rows first. Restarts from clusters follow, and then split-and-merge
moves.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.core.tasks import run_all
from torchem.numerics.gaussian import constrained
from torchem.switching import e_step
from torchem.switching.m_step import SMALLEST_NOISE, rows_needed, updated
from torchem.switching.noisy import expect_noisy
from torchem.switching.partitions import VIEWS, clustered, halved, joined
from torchem.switching.settings import Plan, lags_used
from torchem.switching.track import Parameters, Track, sum_moments

TRIAL_STEPS, DENOISING_STEPS, STAYING = 30, 25, 0.9
#: The least variance of a class's step, as a share of that with one class.
FLOOR = 1e-6
#: A denoised track is smoother than the true one, so its classes get this share of that too.
ROUGHENING = 0.1
#: Two classes that alternate quickly can mimic one with heavy tails, and be a little more likely
#: than real regimes. So starts are ranked under a sticky prior on the self-transitions: its mode,
#: and its pseudo-counts for each real row.
STICKY, STICKY_ROWS = 0.8, 3.0
#: The iterations with too many classes, and the rows with which a class counts as populated.
OVERSPLIT_STEPS, ENOUGH_ROWS = 12, 20


class Start(NamedTuple):
    parameters: Parameters
    floor: Tensor
    #: The log-likelihood with the sticky prior, of the denoised track if there is noise.
    objective: float


def start(plan: Plan, track: Track) -> Start:
    """The first parameters, and the least variance of a step."""
    given, exact_rows = plan.sized(track.dim, track.x.device), e_step.is_exact(plan, track)
    single, clean = _one_class(plan, track, given, exact_rows)
    floor = (FLOOR * single.Q[0].diagonal()).maximum(_rounding(track.x) * exact_rows)
    even = _identical_classes(plan, single)._replace(**given)
    if len(plan.orders) == 1 or any(
        (part != part[0]).any() for part in map(given.get, "AdQ") if part is not None
    ):
        return Start(even, floor, e_step.classes_of(even, clean).log_likelihood)
    trial = _Search(plan, clean, even, floor).best()
    best = trial.parameters
    if not exact_rows and plan.structure["Q"] != "fixed":
        best = best._replace(Q=best.Q + ROUGHENING * single.Q)
    if not exact_rows and plan.structure["M"] != "fixed":
        best = best._replace(M=best.M.lerp(even.M, 0.3))
    return Start(best, floor, trial.objective)


def _identical_classes(plan: Plan, single: Parameters) -> Parameters:
    classes, (_, dim, _), device = len(plan.orders), single.A.shape, single.A.device
    stay = torch.eye(classes, dtype=torch.float64, device=device)
    return Parameters(
        A=single.A * lags_used(plan.orders, dim, device),
        d=single.d.repeat(classes, 1),
        Q=single.Q.repeat(classes, 1, 1),
        M=STAYING * stay + (1 - STAYING) / classes,
        R=single.R,
    )


def _rounding(x: Tensor) -> Tensor:
    """The variance of rounding, resolution²/12. Below it, a class would fit repeated values."""
    gaps = x.sort(0).values.diff(dim=0)
    return gaps.where(gaps > 0, torch.inf).amin(0).nan_to_num(posinf=0).square() / 12


def _one_class(
    plan: Plan, track: Track, given: dict[str, Tensor], exact_rows: bool
) -> tuple[Parameters, Track]:
    """The fit with one class, and the track with the noise that it finds taken out."""
    noise = "gaussian" if plan.noise else None
    structure = plan.structure | {"Q": "full" if "Q" in given else plan.structure["Q"]}
    single = plan._replace(orders=[plan.order], structure=structure, shared=[], noise=noise)
    variance, dim = track.scaling.scale.square(), track.dim
    least = SMALLEST_NOISE * variance
    parameters = Parameters(
        A=given.get("A", variance.new_zeros(1, dim, plan.order * dim)).mean(0, keepdim=True),
        d=given.get("d", variance.new_zeros(1, dim)).mean(0, keepdim=True),
        Q=variance.diag()[None],
        M=variance.new_ones(1, 1),
        R=least,
    )
    clean = track if exact_rows else track.with_positions(track.filled)
    moments = e_step.moments_of(torch.ones_like(clean.stacked[:, :1]), clean)
    parameters = updated(single, parameters, moments, clean, 1e-3 * least)
    if not exact_rows and noise:
        step = parameters.Q[0].diagonal()
        parameters = parameters._replace(Q=parameters.Q / 4, R=given.get("R", step / 8 + least))
        bare = track.with_positions(track.x)
        x = clean.x.clone()
        for _ in range(DENOISING_STEPS):
            expected = [
                expect_noisy(single, parameters, sequence, 0) for sequence in bare.sequences()
            ]
            moments = sum_moments([sequence.moments for sequence in expected])
            parameters = updated(single, parameters, moments, track, 1e-3 * least)
        lengths = torch.tensor(track.rows.lengths)
        long = lengths.gt(plan.order).repeat_interleave(lengths)
        x[long] = torch.cat(
            [sequence.positions.mean for sequence in expected if sequence.positions]
        )
        clean = track.with_positions(x)
    Q = constrained(parameters.Q, plan.structure["Q"], 1e-3 * least)
    return parameters._replace(Q=Q, first=None), clean


class _Trial(NamedTuple):
    #: Whether every class has enough rows. That outranks the objective.
    is_populated: bool
    #: The log-likelihood with the sticky prior.
    objective: float
    parameters: Parameters
    probs: Tensor


class _Search(NamedTuple):
    """The search over starts, by short runs of exact EM."""

    plan: Plan
    track: Track
    even: Parameters
    floor: Tensor

    def best(self) -> _Trial:
        """Of the restarts, and then of splitting every class and joining them again."""
        plan, track = self.plan, self.track
        labelled = track.allowed is not None and not track.rows.u.isnan().any()
        trials = run_all(self._restart, range(1 if labelled else plan.restarts), track.x.device)
        best = max(trials, key=lambda trial: (trial.is_populated, trial.objective))
        patience, gained = plan.restarts // 4 * (track.allowed is None), -1
        for turn in range(2 * plan.restarts):
            if turn > gained + patience:
                break
            other = self._trial(self._merged_down(halved(best.probs, plan.seed * 1000 + turn)))
            if (other.is_populated, other.objective) > (best.is_populated, best.objective + 1):
                best, gained = other, turn
        return best

    def _restart(self, index: int) -> _Trial:
        classes, seed = len(self.plan.orders), self.plan.seed * 1000 + index
        # With too many classes, each true one is likely to get one of its own.
        more = classes * ((index + index // VIEWS) % 2) * (self.track.allowed is None)
        probs = clustered(self.track, self.even, classes + more, index, seed)
        return self._trial(self._merged_down(probs))

    def _merged_down(self, probs: Tensor) -> Tensor:
        """The probabilities with classes joined until as many are left as the plan has."""
        pooled = e_step.moments_of(probs.sum(1, keepdim=True), self.track).products[0]
        ridge = pooled / pooled[-1, -1]
        ridge += (
            1e-9 * ridge.diagonal() + pad(self.floor, (0, len(ridge) - len(self.floor)))
        ).diag()
        ridge += 1e-12 * (ridge.diagonal() == 0).double().diag()
        steps = OVERSPLIT_STEPS
        while (classes := probs.shape[1]) > len(self.plan.orders):
            if steps:
                probs = self._with_classes(classes)._trial(probs, steps).probs
            probs = joined(probs, e_step.moments_of(probs, self.track), ridge)
            steps = OVERSPLIT_STEPS // 4 * (classes % 3 == 0)
        return probs

    def _with_classes(self, classes: int) -> "_Search":
        orders, structure = [self.plan.order] * classes, self.plan.structure | {"M": "full"}
        plan = self.plan._replace(orders=orders, structure=structure)
        fullest = self.plan.orders.index(self.plan.order)
        single = self.even._replace(
            **{name: getattr(self.even, name)[fullest, None] for name in "AdQ"}
        )
        return self._replace(plan=plan, even=_identical_classes(plan, single))

    def _trial(self, probs: Tensor, steps: int = TRIAL_STEPS) -> _Trial:
        """Some exact iterations from these probabilities of the rows."""
        plan, track, even, floor = self.plan, self.track, self.even, self.floor
        if track.allowed is not None:
            labels = track.rows.u[track.modelled]
            probs = torch.where(labels.isnan(), probs, labels)
        parameters = updated(plan, even, e_step.moments_of(probs, track), track, floor)
        parameters, best = parameters._replace(M=even.M), -torch.inf
        for _ in range(steps):
            expected = e_step.expect_exact(parameters, track)
            parameters = updated(plan, parameters, expected.moments, track, floor)
            if expected.log_likelihood < best + 1e-4 * len(probs):
                break
            best = expected.log_likelihood
        objective = expected.log_likelihood + _sticky_penalty(expected.moments.transitions)
        is_populated = expected.moments.products[:, -1, -1].min() >= min(
            rows_needed(plan, track.dim), ENOUGH_ROWS
        )
        return _Trial(
            bool(is_populated),
            objective if math.isfinite(objective) else -math.inf,
            parameters,
            expected.probs,
        )


def _sticky_penalty(steps: Tensor) -> float:
    """What the likelihood loses under a prior on staying, which is flat above its mode."""
    rows, stays = steps.sum(1), steps.diagonal()
    counts, prior = torch.stack([stays, rows - stays]), rows.new_tensor([[STICKY], [1 - STICKY]])
    prior = prior * STICKY_ROWS * rows

    def most(counts: Tensor) -> Tensor:
        return counts.xlogy(counts / counts.sum(0)).sum(0)

    lost = most(counts + prior) - most(counts) - most(prior)
    return float(lost[stays < STICKY * rows].nansum())
