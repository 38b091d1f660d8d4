"""What a fit leaves behind, the predictions that follow from it, and its plain form for files."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchem.core.arrays import check_finite_run
from torchem.core.plain import Plain, from_plain
from torchem.core.sequences import Format, Sequences
from torchem.family.version_1 import named
from torchem.latent import simulation
from torchem.latent.e_step import Expectations, Logs, System, guarded, run_filter
from torchem.latent.maps.base import Map
from torchem.latent.maps.basis import Basis
from torchem.latent.maps.guard import Guarded
from torchem.latent.maps.neural import Function, Neural
from torchem.latent.settings import PARTS, Plan
from torchem.latent.stages import REFINED, Progress
from torchem.numerics.kalman import Gaussians
from torchem.numerics.scaling import Scaling

PAIRS = 128
#: With this many sequences, the prior on the first state holds for a new sequence too.
MANY_SEQUENCES = 10


class Fitted(NamedTuple):
    system: System
    inputs: Scaling
    bounds: Tensor
    #: The stage that the system comes from.
    kind: str
    #: How much wider a free run's errors were than its variance, on held-out rows.
    excess: float
    #: The same system as it is used on new rows.
    for_new_rows: System
    #: Other fits, whose free runs are mixed with this one's.
    companions: tuple["Fitted", ...] = ()

    @classmethod
    def of(
        cls, plan: Plan, system: System, found: Expectations, kind: str, excess: float
    ) -> "Fitted":
        start, states = Gaussians(system.mu, system.Pi), found.states
        if not {"mu", "Pi"} & {*plan.given} and len(found.logs.rows.lengths) < MANY_SEQUENCES:
            # A new sequence may start anywhere that the state ones went.
            gaps = states.mean - states.mean.mean(0)
            spread = gaps.T @ gaps / len(gaps) + states.covariance.mean(0)
            start = Gaussians(states.mean.mean(0), spread)
        disturbed = states.mean + system.Q.diagonal().sqrt()
        bounds = simulation.bounds_of(torch.cat([states.mean, disturbed]))
        new = guarded(
            system._replace(mu=start.mean, Pi=start.covariance), states.mean, found.logs.u
        )
        return cls(system, found.logs.inputs, bounds, kind, excess, new)

    def logs(self, rows: Sequences) -> Logs:
        return Logs(rows.to(self.bounds.device), self.inputs)

    def _warmed(self, warmup: Tensor, u: Tensor, through: int) -> tuple[Logs, Any]:
        """Filter the first rows, with no outputs after the warm-up."""
        y = warmup.new_full((len(u), warmup.shape[1]), torch.nan)
        y[: len(warmup)] = warmup
        logs = self.logs(Sequences(y, u, [len(u)]))
        known = Sequences(logs.rows.y[:through], logs.u[:through], [through])
        return logs, run_filter(self.for_new_rows, logs if through == len(u) else self.logs(known))

    def free_run(self, warmup: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of y for every row of u. Warm-up rows know their own outputs."""
        runs = [one._own_run(warmup, u) for one in (self, *self.companions)]
        means, variances = map(torch.stack, zip(*runs, strict=True))
        return means.mean(0), variances.mean(0) + means.var(0, correction=0)

    def _own_run(self, warmup: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        exact, count = self.system.is_linear, len(warmup)
        logs, forward = self._warmed(warmup, u, len(u) if exact else min(count + 1, len(u)))
        outputs = forward.seen.of(forward.filtered.updated)
        mean, variance, noise = outputs.mean, outputs.variance, self.system.R.diagonal()
        if not exact and count < len(u):
            first = forward.filtered.predicted.take(slice(count, None))
            inputs = simulation.Inputs(logs.u[count:, None], logs.doubt[count:, None])
            later = simulation.free_run(
                self.for_new_rows, first, inputs, PAIRS, self.bounds, self.kind == REFINED
            )
            mean = torch.cat([mean[:count], later[0][:, 0]])
            variance = torch.cat([variance[:count], later[1][:, 0] + noise])
        # The variance is right one step ahead, and the errors pile up from there.
        first_step = variance[count : count + 1]
        grown = (variance[count:] - first_step).clamp(min=0) * (self.excess - 1)
        return mean, torch.cat([variance[:count], variance[count:] + grown])

    def draws(
        self, warmup: Tensor, u: Tensor, count: int, generator: torch.Generator | None
    ) -> Tensor:
        """Outputs after the warm-up, as (draws, rows, outputs)."""
        known = len(warmup)
        logs, forward = self._warmed(warmup, u, known + 1)
        first = forward.filtered.predicted.take(torch.full((count,), known))
        later = (part[known:, None].expand(-1, count, -1) for part in (logs.u, logs.doubt))
        inputs = simulation.Inputs(*later)
        bounds = None if self.system.is_linear else self.bounds
        runs = simulation.trajectories(self.for_new_rows, first, inputs, 1, bounds, generator)
        clean = runs[:, :, 0]
        check_finite_run(clean)
        noise = torch.randn(clean.shape, generator=generator, dtype=torch.float64, device="cpu")
        return (clean + noise.to(clean) @ torch.linalg.cholesky(self.system.R).T).transpose(0, 1)


@dataclass
class State:
    format: Format
    #: Identifies the training rows.
    fingerprint: list[float]
    #: None until the first iteration is done.
    result: Fitted | None = None
    run: Progress | None = None


def from_version_1(state: Plain) -> Plain:
    if (layout := state["format"]) is None:
        return {"state": None, "schema": None}
    sizes = layout["inputs"], math.prod(layout["shape"])
    return {
        "state": state,
        "schema": named(layout["u_names"], sizes[0], layout["y_names"], sizes[1]),
    }


def system_from(plan: Plan, state: Plain) -> System:
    """A file holds no module, so that comes from the settings."""
    f, g = (_map_from(state[key], plan, which) for key, which in zip("fg", PARTS, strict=True))
    return System(**state)._replace(f=f, g=g)


def _map_from(state: Plain, plan: Plan, which: str) -> Map:
    if "centres" in state:
        return (Guarded if "line" in state else Basis)(**state)
    module = plan.kinds[which]
    arguments, results = (from_plain(Scaling, state[key]) for key in ("arguments", "results"))
    assert isinstance(module, nn.Module)
    function = Function(module, 0 * arguments.offset.expand(3, -1), len(results.scale), which)
    return Neural(state["weights"], function, arguments, results)
