"""The candidates of the model search, and how each is fitted."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import LinAlgError

from torchem.latent import m_step, simulation, start
from torchem.latent.basis import Basis, Network
from torchem.latent.e_step import run_filter, smooth, smooth_if_finite
from torchem.latent.linear import in_canonical_axes, with_extra_state, with_integrator
from torchem.latent.maps import Prior
from torchem.latent.refinement import Refinement, prior_of
from torchem.latent.settings import Plan
from torchem.latent.simulation import Runs
from torchem.latent.system import Data, System, mean_and_covariance
from torchem.latent.validation import UNDRIVEN_HORIZON, Validation
from torchem.numerics.gaussian import constrained

EM_STEPS, NOISE_STEPS, SWEEP_TOL = 10, 2, 0.01
#: Levenberg-Marquardt steps at each horizon, and the factor from one horizon to the next.
STEPS, GROWTH, WHOLE = 40, 4, 2**16
#: A module is slow, so it gets fewer steps and short runs. With more weights it gets none.
MODULE_STEPS, MODULE_HORIZON, MOST_WEIGHTS = 8, 256, 1500
#: The poles that are tried for one more state.
POLES = 0.6, 0.95
#: By turns: the units of f and of g, and the first horizon. Short runs have fewer local minima.
ARCHITECTURES = (6, 0, 64), (6, 3, 64), (4, 2, WHOLE), (10, 0, 32)
#: How far a refit on all rows may raise the log of their squared error.
WORSE = 0.2
#: What one more state must gain, in validation loss.
PER_STATE = 0.04


class Candidate(NamedTuple):
    """A system with its validation loss, which is infinite if it failed or is not yet scored."""

    system: System
    loss: float
    #: The length of the free runs that it was fitted to (zero for EM), and its weights' prior.
    horizon: int = 0
    prior: Prior | None = None

    @property
    def states(self) -> int:
        return len(self.system.mu)

    @property
    def kind(self) -> str:
        return "linear" if self.system.is_linear else "refined" if self.horizon else "nonlinear"

    @property
    def maps(self) -> str:
        if any(not isinstance(function, Basis) for function in self.system.maps):
            return "module"
        is_network = any(isinstance(function, Network) for function in self.system.maps)
        return "linear" if self.system.is_linear else "mlp" if is_network else "rbf"


class CandidateFitter:
    """Fits candidates to the training part of the rows. A fit that fails gives none."""

    def __init__(self, plan: Plan, data: Data) -> None:
        self.plan, self.data, self.validation = plan, data, Validation(data)
        self.training = self.validation.training

    def scored(self, system: System, horizon: int = 0, prior: Prior | None = None) -> Candidate:
        """The system with its validation loss."""
        loss = math.inf
        with suppress(LinAlgError):
            states = self._states(system, self.training)
            sampled = not (horizon or system.is_linear)
            loss = self.validation.loss(self._with_diffuse_start(system, states), states, sampled)
        return Candidate(system, math.inf if math.isnan(loss) else loss, horizon, prior)

    def by_em(self, system: System) -> System:
        """The system after a few EM iterations."""
        for _ in range(EM_STEPS):
            if smoothed := smooth_if_finite(system, self.training, SWEEP_TOL):
                with suppress(LinAlgError):
                    system = m_step.updated(smoothed, self.plan.structure)
        return system

    def linear_candidates(self, states: int, smaller: Candidate | None) -> list[Candidate]:
        """EM's linear system of this order, and the best that free runs give."""
        first = self.by_em(start.linear_system(self.plan._replace(states=states), self.training))
        refined = [*self.refined(first, 64), *self.refined(first, WHOLE)]
        if smaller and smaller.states == states - 1:
            z = torch.cat([self._states(smaller.system, self.training), self.training.u], 1)
            for pole in POLES:
                generator = torch.Generator().manual_seed(states)
                refined += self.refined(with_extra_state(smaller.system, z, pole, generator), WHOLE)
        return [self.scored(first), *best(refined)]

    def integrating_candidates(self, linear: System) -> list[Candidate]:
        """The linear system with its slowest pole held at 1, fitted to free runs."""
        with suppress(LinAlgError):
            return self.refined(with_integrator(linear, self._states(linear, self.training)), 64)
        return []

    def network_candidates(self, linear: System, seed: int) -> list[Candidate]:
        """The linear system with tanh units added, fitted to free runs.

        The units ignore an integrator, and with every other seed its inputs, as friction does.
        """
        f_units, g_units, horizon = ARCHITECTURES[seed % len(ARCHITECTURES)]
        with suppress(LinAlgError):
            system, states = self._in_canonical_axes(linear, self.training)
            z, f, g = torch.cat([states, self.training.u], 1), system.f, system.g
            generator, kinds = torch.Generator().manual_seed(seed), self.plan.kinds
            ignored = [0, *range(states.shape[1], z.shape[1])] if seed % 2 else [0]
            ignored = ignored if system.integrates else []
            if kinds["dynamics"] in ("auto", "mlp") and isinstance(f, Basis):
                f = Network.around(f, z, f_units, generator, ignored)
            g_units = f_units if kinds["observation"] == "mlp" else g_units
            if kinds["observation"] in ("auto", "mlp") and isinstance(g, Basis) and g_units:
                g = Network.around(g, z, g_units, generator, ignored)
            return self.refined(system._replace(f=f, g=g), horizon)
        return []

    def refined(self, system: System, horizon: int) -> list[Candidate]:
        """The best of the fits to ever longer free runs."""
        fits: list[Candidate] = []
        if self.plan.refine and 0 < len(system.free_weights) <= MOST_WEIGHTS:
            with suppress(LinAlgError):
                for fit in self._over_horizons(system, None, self.training, horizon, WHOLE):
                    fits.append(self.scored(fit.system, fit.horizon, fit.prior))
        return best(fits)

    def on_all_rows(self, chosen: Candidate) -> Candidate:
        """A refined system fitted again, unless that spoils it."""
        system, horizon, prior = chosen.system, chosen.horizon, chosen.prior
        if not horizon:
            return chosen
        is_whole = horizon >= max(self.training.rows.lengths) > max(self.data.rows.lengths) / 2
        last = max(self.data.rows.lengths) if is_whole else horizon
        with suppress(LinAlgError):
            *_, refit = self._over_horizons(system, prior, self.data, max(last // GROWTH, 64), last)
            # The held-out rows alone would flatter the system that they chose.
            if self._log_error(refit.system, last) < self._log_error(system, last) + WORSE:
                return refit._replace(loss=chosen.loss)
        return chosen

    def _log_error(self, system: System, horizon: int) -> float:
        """The log of the squared error of free runs over all the rows."""
        data, states = self.data, self._states(system, self.data)
        runs = Runs.of(data.rows.spans, horizon, WHOLE, states.device)
        given = states[runs.starts], runs.firsts, data.u[runs.rows]
        outputs = simulation.run(system, *given, simulation.bounds_of(system, states)).outputs
        errors = data.rows.y[runs.rows] - outputs.nan_to_num(math.inf)
        return float(errors.square().nanmean(0).log().nanmean())

    def _over_horizons(
        self, system: System, prior: Prior | None, data: Data, horizon: int, last: int
    ) -> Iterator[Candidate]:
        """Unscored fits to free runs, from `horizon` rows long up to `last`."""
        is_module = not system.is_compiled
        last = min(last, max(data.rows.lengths), MODULE_HORIZON if is_module else WHOLE)
        if not data.u.shape[1]:
            last, horizon = min(last, UNDRIVEN_HORIZON), min(horizon, UNDRIVEN_HORIZON // GROWTH)
        if prior is None:
            system, states = self._in_canonical_axes(system, data)
            prior = prior_of(system, data, states)
        else:
            states = self._states(system, data)
        steps = MODULE_STEPS if is_module else STEPS // (1 + (len(states) > WHOLE // 4))
        while True:
            horizon = last if 1.5 * horizon > last else horizon
            runs = Runs.of(data.rows.spans, horizon, WHOLE, states.device)
            fit = Refinement(self._with_diffuse_start(system, states), prior, data, states, runs)
            fit.improve(steps)
            prior, states = fit.prior, fit.states
            system = self._with_noise(fit.system, data, states)
            yield Candidate(system, math.inf, horizon, prior)
            if horizon == last:
                return
            horizon *= GROWTH

    def _with_noise(self, system: System, data: Data, states: Tensor) -> System:
        """With Q and R by EM, from the likeliest of a few: EM is slow to change a noise by much."""
        structure, system = self.plan.structure, self._with_diffuse_start(system, states)
        if structure["R"] != "fixed":
            errors = data.rows.y - system.g(torch.cat([states, data.u], 1))
            R, least = start.step_sizes(errors).square() / 2, m_step.variance_floor(data.rows.y)
            system = system._replace(R=constrained(R.diag(), structure["R"], least))
        if structure["Q"] != "fixed":
            Q, least = start.step_sizes(states).square().diag(), m_step.variance_floor(states)
            shares = 1e-1, 1e-2, 1e-3, 1e-4, 1e-6
            tried = [
                system._replace(Q=constrained(Q * trial, structure["Q"], least)) for trial in shares
            ]
            totals = [
                run_filter(trial, data, tol=0.05).filtered.log_densities.sum() for trial in tried
            ]
            system = tried[torch.stack(totals).nan_to_num(-math.inf).argmax()]
        for _ in range(NOISE_STEPS):
            smoothed = smooth(system, data, tol=SWEEP_TOL)
            system = self._with_diffuse_start(
                m_step.updated(smoothed, structure, maps=False), states
            )
        return system

    def _states(self, system: System, data: Data) -> Tensor:
        return smooth(system, data, tol=SWEEP_TOL).states.mean

    def _with_diffuse_start(self, system: System, states: Tensor) -> System:
        """So that a sequence may start anywhere that these states went."""
        if {"mu", "Pi"} & {*self.plan.given} or self.plan.structure["mu"] == "fixed":
            return system
        mu, Pi = mean_and_covariance(states, system.Q)
        return system._replace(
            mu=mu, Pi=constrained(Pi, self.plan.structure["Pi"], m_step.variance_floor(states))
        )

    def _in_canonical_axes(self, system: System, data: Data) -> tuple[System, Tensor]:
        states = self._states(system, data)
        is_free = system.is_linear and self.plan.is_free and not system.integrates
        return in_canonical_axes(system, states) if is_free else (system, states)


def best(candidates: list[Candidate], count: int = 1) -> list[Candidate]:
    """The candidates of least loss, with a penalty for each state."""
    finite = [candidate for candidate in candidates if candidate.loss < math.inf]
    return sorted(finite, key=lambda candidate: candidate.loss + PER_STATE * candidate.states)[
        :count
    ]
