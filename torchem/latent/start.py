"""Starting points for EM and for the search, found by regression alone.

A subspace estimate of the states gives a linear system, whose smoothed states place the kernels.
"""

import numpy as np
import torch
from torch import Tensor, nn

from torchem.data.sequences import Sequences, interpolated
from torchem.latent import m_step
from torchem.latent.basis import Basis
from torchem.latent.e_step import Expectations
from torchem.latent.maps import Function, Map, Neural, Pairs
from torchem.latent.settings import PARTS, Plan
from torchem.latent.subspace import subspace_states
from torchem.latent.system import Data, System
from torchem.numerics.gaussian import constrained
from torchem.numerics.jacobians.flat import trainable
from torchem.numerics.kalman import Gaussians
from torchem.numerics.statistics import Scaling, k_means

#: The L-BFGS steps that fit a module to the linear stage's states.
FIRST_STEPS = 300
#: The least first variance of a noise, as a share of that of its variable's steps.
LEAST_NOISE = 1e-3
#: A kernel's width over the distance between neighbouring centres, and how much wider in inputs.
WIDTH, INPUT_WIDTH = 2.5, 2.5
MOST_KERNELS, MOST_KERNEL_INPUTS = 40, 3


def linear_system(plan: Plan, data: Data) -> System:
    """The maps regressed on a subspace estimate of the states.

    A fixed module is used from the start; a trainable one waits for the linear stage to end.
    """
    assert plan.states is not None
    y = interpolated(data.rows.y, data.rows.lengths)
    given, outputs = plan.sized(y.shape[1], data.u.shape[1], y.device), Scaling.of(y)
    z = torch.cat([y.new_zeros(len(y), plan.states), data.u], 1)
    f = _first_map("dynamics", plan, given, z, plan.states)
    g = _first_map("observation", plan, given, z, y.shape[1])
    filled = Data(Sequences(y, data.u, data.rows.lengths), data.inputs)
    x, spans = subspace_states(filled.rows, plan.states)
    if "C" in given or isinstance(g, Neural):
        x = _as_seen_by(g, z, y, x)

    spread, reliable = Scaling.of(x).scale.square(), torch.cat([x[span] for span in spans])
    states, filled = Gaussians(reliable, 0 * reliable.diag_embed()), filled.take(spans)
    noises = {"Q": spread.diag(), "R": outputs.scale.square().diag()}
    transitions = m_step.dynamics_pairs(states, states.covariance, filled)
    f, Q = _regressed(f, "dynamics", plan.states, given, transitions, noises["Q"])
    seen = m_step.observation_pairs(g, noises["R"], states, filled)
    g, R = _regressed(g, "observation", plan.states, given, seen, noises["R"])
    Q = constrained(Q, plan.structure["Q"], LEAST_NOISE * step_sizes(reliable).square())
    R = constrained(R, plan.structure["R"], LEAST_NOISE * step_sizes(y).square())
    mu = x[data.rows.firsts].mean(0) * (plan.structure["mu"] != "fixed")
    Pi = constrained(noises["Q"], plan.structure["Pi"], 1e-3 * spread)
    estimates = {"Q": Q, "R": R, "mu": mu, "Pi": Pi}
    return System(f, g, **{name: given.get(name, value) for name, value in estimates.items()})


def step_sizes(values: Tensor) -> Tensor:
    """The root mean square of each column's change from row to row."""
    steps = values.diff(dim=0).square().nanmean(0).sqrt()
    scale = Scaling.of(values).scale
    return torch.where(steps > 1e-6 * scale, steps, scale)


def _first_map(which: str, plan: Plan, given: dict[str, Tensor], z: Tensor, results: int) -> Map:
    kind = plan.kinds[which]
    if isinstance(kind, nn.Module):
        function = Function(kind, z[:3], results, which)
        if not trainable(kind):
            unscaled = Scaling.none(z), Scaling.none(z.new_zeros(1, results))
            return Neural(function.first_weights, *unscaled, function)
    values, free, states = [], [], plan.states or 0
    for name, width in zip(PARTS[which], (states, z.shape[1] - states, 1), strict=True):
        values.append(given.get(name, z.new_zeros(results, width)).view(results, width))
        free.append(torch.full_like(values[-1], plan.structure[name] == "full").bool())
        free[-1].diagonal().fill_(plan.structure[name] != "fixed")
    return Basis.linear(torch.cat(values, 1), torch.cat(free, 1))


def _regressed(
    first: Map, which: str, states: int, given: dict[str, Tensor], pairs: Pairs, noise: Tensor
) -> tuple[Map, Tensor]:
    """The map with its free weights fitted, except those whose start the user gave."""
    if not isinstance(first, Basis):
        return first, first.errors(pairs)
    is_given = [name in given for name in PARTS[which]]
    widths = states, len(first.origin) - states, 1
    open_ = first.free & ~first.free.new_tensor(np.repeat(is_given, widths))
    fitted, errors = Basis.linear(first.weights, open_).fitted(pairs, noise)
    return first.with_weights(fitted.weights), errors


def _as_seen_by(g: Map, z: Tensor, y: Tensor, factors: Tensor) -> Tensor:
    """States that this g maps to y. The later factors fill the directions that it cannot see."""
    C = g.slopes(z[:1])[0, :, : factors.shape[1]]
    x, rank = (y - g(z)) @ torch.linalg.pinv(C).T, int(torch.linalg.matrix_rank(C))
    unseen = torch.linalg.svd(C).Vh[rank:]
    return x + factors[:, rank:] @ unseen * (x.std(0).max() if rank else 1)


def nonlinear_system(plan: Plan, smoothed: Expectations) -> System:
    """The linear stage's system, with each map in its final form and as near to it as can be."""
    system, data = smoothed.system, smoothed.data
    pairs = {
        "dynamics": m_step.dynamics_pairs(smoothed.states, smoothed.lagged, data),
        "observation": m_step.observation_pairs(system.g, system.R, smoothed.states, data),
    }
    maps = []
    for which, old, noise in zip(PARTS, system.maps, (system.Q, system.R), strict=True):
        kind, z, new = plan.kinds[which], pairs[which].argument.mean, old
        if isinstance(new, Basis):
            new = new.centred(z.mean(0))
        if kind == "rbf" or (kind, which) == ("auto", "dynamics"):
            assert isinstance(new, Basis)
            new = new.with_kernels(*_kernels(z, len(system.mu), plan.kernels))
        elif isinstance(kind, nn.Module) and trainable(kind):
            function = Function(kind, z[:3], len(noise), which)
            scalings = Scaling.of(z), Scaling.of(pairs[which].result.mean)
            new = Neural(function.first_weights, *scalings, function)
            new, _ = new.fitted(pairs[which], noise, FIRST_STEPS)
        maps.append(new)
    return system._replace(f=maps[0], g=maps[1])


def _kernels(z: Tensor, states: int, count: int | None) -> tuple[Tensor, Tensor]:
    """The metric and the centres, by k-means: a grid would grow exponentially with the state."""
    seen = z.shape[1] if z.shape[1] - states <= MOST_KERNEL_INPUTS else states
    x, scaling = z[:, :states] - z[:, :states].mean(0), Scaling.of(z)
    spectrum, axes = torch.linalg.eigh(x.T @ x / len(x))
    whiten = axes * spectrum.clamp(min=1e-12 * float(spectrum.max()) + 1e-300).rsqrt()
    metric = torch.block_diag(whiten, (1 / (INPUT_WIDTH * scaling.scale[states:])).diag())[:, :seen]
    points = z @ metric
    count = count or min(MOST_KERNELS, 10 * seen + 1, max(2, len(z) // 10))
    centres = k_means(points, min(count, len(z)))
    apart = torch.cdist(centres, centres)
    nearest = apart.masked_fill(apart < 1e-6, torch.inf).amin(1).nan_to_num(posinf=1)
    width = WIDTH * nearest.mean()
    return metric / width, centres / width
