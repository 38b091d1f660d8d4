"""Starting points for EM and for the search, found by regression alone.

A subspace estimate of the states gives a linear system, whose smoothed states place the kernels.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchem.core.sequences import Sequences, interpolated
from torchem.latent import m_step
from torchem.latent.basis import Basis
from torchem.latent.e_step import Data, Expectations, System
from torchem.latent.maps import Function, Map, Neural, Pairs
from torchem.latent.settings import PARTS, Plan
from torchem.numerics.gaussian import constrained, identity_like, inverse_factor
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
    f, Q = _regressed(f, "dynamics", given, transitions, noises["Q"])
    seen = m_step.observation_pairs(g, noises["R"], states, filled)
    g, R = _regressed(g, "observation", given, seen, noises["R"])
    Q = constrained(Q, plan.structure["Q"], LEAST_NOISE * step_sizes(reliable).square())
    R = constrained(R, plan.structure["R"], LEAST_NOISE * step_sizes(y).square())
    mu = x[data.rows.firsts].mean(0) * (plan.structure["mu"] != "fixed")
    Pi = constrained(noises["Q"], plan.structure["Pi"], 1e-3 * spread)
    found = {"Q": Q, "R": R, "mu": mu, "Pi": Pi}
    return System(f, g, **{name: given.get(name, value) for name, value in found.items()})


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
    first: Map, which: str, given: dict[str, Tensor], pairs: Pairs, noise: Tensor
) -> tuple[Map, Tensor]:
    """The map with its free weights fitted, except those whose start the user gave."""
    if not isinstance(first, Basis):
        return first, first.errors(pairs)
    on_state, on_inputs, _ = (given.get(name) for name in PARTS[which])
    open_, size = first.free.clone(), len(first.metric)
    if on_state is not None:
        open_[:, : on_state.shape[1]] = False
    if on_inputs is not None:
        open_[:, size - on_inputs.shape[1] : size] = False
    open_[:, -1] &= PARTS[which][2] not in given
    fitted, errors = Basis.linear(first.weights, open_).fitted(pairs, noise)
    return first.with_weights(fitted.weights), errors


def _as_seen_by(g: Map, z: Tensor, y: Tensor, factors: Tensor) -> Tensor:
    """States that this g maps to y. The later factors fill the directions that it cannot see."""
    C = g.slopes(z[:1])[0, :, : factors.shape[1]]
    x, rank = (y - g(z)) @ torch.linalg.pinv(C).T, int(torch.linalg.matrix_rank(C))
    unseen = torch.linalg.svd(C).Vh[rank:]
    return x + factors[:, rank:] @ unseen * (x.std(0).max() if rank else 1)


def nonlinear_system(plan: Plan, found: Expectations) -> System:
    """The linear stage's system, with each map in its final form and as near to it as can be."""
    system, data = found.system, found.data
    pairs = {
        "dynamics": m_step.dynamics_pairs(found.states, found.lagged, data),
        "observation": m_step.observation_pairs(system.g, system.R, found.states, data),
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


#: The most rows of the past and of the future, and the rows for each coefficient.
WINDOW, ROWS_EACH, MOST_SUBSPACE_ROWS, RIDGE = 20, 3, 20_000, 1e-9


def subspace_states(rows: Sequences, count: int) -> tuple[Tensor, list[slice]]:
    """Subspace identification: the leading directions in which the past predicts future outputs.

    The future inputs are regressed out. The rows must have no gaps. Also returns the stretches
    whose whole past is known.
    """
    y, u = (Scaling.of(part).apply(part) for part in (rows.y, rows.u))
    room = min(len(y) // (ROWS_EACH * (y.shape[1] + 2 * u.shape[1] + 1)), max(rows.lengths) // 4)
    window = max(min(WINDOW, room), -(-count // y.shape[1]))
    places = torch.arange(len(y), device=y.device)[:, None]
    first = places - rows.positions[:, None]
    last = first + places.new_tensor(rows.lengths)[rows.firsts.cumsum(0) - 1, None] - 1
    lags = places.new_tensor(range(window))
    before, after = (places - 1 - lags).maximum(first), (places + lags).minimum(last)
    whole = ((places >= first + window) & (places <= last + 1 - window))[:, 0]
    is_long = whole.sum() > 2 * count + u.shape[1] + 2
    used = places[whole | ~is_long, 0]
    used = used[:: -(-len(used) // MOST_SUBSPACE_ROWS)]

    both = torch.cat([y, u], 1)
    parts = both[before[used]], u[after[used]], y[after[used]]
    past, inputs, future = ((part - part.mean(0)).flatten(1) for part in parts)
    slopes = regression(torch.cat([past, inputs], 1), future)[: past.shape[1]]
    projection = (past - inputs @ regression(inputs, past)) @ slopes
    slopes = slopes @ torch.linalg.eigh(projection.T @ projection).eigenvectors.flip(1)[:, :count]
    x = torch.cat([both[some].flatten(1) @ slopes for some in before.split(MOST_SUBSPACE_ROWS)])
    # A state for which the data have no use becomes white noise, and not a copy of another.
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    x = x + 1e-7 * noise.to(x)
    cut = window * bool(is_long)
    spans = [slice(one.start + cut, one.stop) for one in rows.spans if one.stop > one.start + cut]
    return Scaling.of(x[used]).apply(x), spans


def regression(x: Tensor, y: Tensor) -> Tensor:
    """(x'x + ridge)⁻¹ x'y, for centred columns in standard units."""
    ridge = RIDGE * len(x) * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return torch.linalg.solve(x.T @ x + ridge, x.T @ y)


def with_extra_state(system: System, z: Tensor, pole: float, generator: torch.Generator) -> System:
    """The linear system with one more state, which low-passes a mix of z and drives nothing yet."""
    f, g = system.maps
    assert isinstance(f, Basis) and isinstance(g, Basis)
    n, scaling = len(system.mu), Scaling.of(z)
    mix = torch.randn(z.shape[1], generator=generator, device="cpu").to(z) / z.shape[1] ** 0.5
    mix = (1 - pole) * mix / scaling.scale

    def wider(slope: Tensor, offset: Tensor) -> Basis:
        weights = torch.cat([pad(slope[:, :n], (0, 1)), slope[:, n:], offset[:, None]], 1)
        return Basis.linear(weights, torch.ones_like(weights).bool())

    f = wider(torch.cat([f.slope, mix[None]]), torch.cat([f.offset, -mix[None] @ scaling.offset]))
    f.weights[n, n], one = pole, z.new_ones(1, 1)
    Q = torch.block_diag(system.Q, LEAST_NOISE * (1 - pole) ** 2 * one)
    mu, Pi = pad(system.mu, (0, 1)), torch.block_diag(system.Pi, one)
    return System(f, wider(g.slope, g.offset), Q, system.R, mu, Pi)


def in_canonical_axes(system: System, states: Tensor) -> tuple[System, Tensor]:
    """The same linear system in x̃ = T (x − mean): white states, from the slowest to the fastest."""
    centre = states.mean(0)
    whiten = inverse_factor(
        (states - centre).T @ (states - centre) / len(states) + 1e-9 * system.Pi
    )
    steps = states.diff(dim=0) @ whiten.T
    return _in_axes(system, states, torch.linalg.eigh(steps.T @ steps).eigenvectors.T @ whiten)


def _in_axes(system: System, states: Tensor, T: Tensor) -> tuple[System, Tensor]:
    f, g = system.maps
    assert isinstance(f, Basis) and isinstance(g, Basis)
    centre, n = states.mean(0), len(system.mu)

    def moved(old: Basis) -> Tensor:
        on_state, rest = old.slope[:, :n], old.slope[:, n:]
        offset = old.offset + on_state @ centre
        return torch.cat([on_state @ torch.linalg.inv(T), rest, offset[:, None]], 1)

    f = Basis.linear(T @ (moved(f) - pad(centre[:, None], (f.slope.shape[1], 0))), f.free)
    g = Basis.linear(moved(g), g.free)
    Q, mu, Pi = T @ system.Q @ T.T, T @ (system.mu - centre), T @ system.Pi @ T.T
    return System(f, g, Q, system.R, mu, Pi), (states - centre) @ T.T


def distance_from_integrator(system: System) -> float:
    """How near to 1 a pole of the linear system lies."""
    assert isinstance(system.f, Basis)
    return float((torch.linalg.eigvals(system.f.slope[:, : len(system.mu)]) - 1).abs().min())


def with_integrator(system: System, states: Tensor) -> System:
    """The nearest linear system whose first state is a pure sum, on which no step depends.

    That state lies along the direction v that the dynamics change least, and A v becomes v.
    """
    system, states = in_canonical_axes(system, states)
    assert isinstance(system.f, Basis)
    identity = identity_like(system.Q)
    T = torch.linalg.svd(system.f.slope[:, : len(identity)] - identity).Vh.flip(0)
    system, _ = _in_axes(system, states, T)
    weights, free = system.f.weights.clone(), torch.ones_like(system.f.weights).bool()
    weights[:, 0], free[:, 0] = identity[0], False
    return system._replace(f=Basis.linear(weights, free))


#: The longest dead time, the rows needed for each row of it, and the lags of each input.
LONGEST_DELAY, DELAY_ROWS_EACH, LAGS = 100, 8, 3
#: What a delay must gain, in log variance and in nats. A smooth input shows none.
LEAST_GAIN, LEAST_NATS = 0.05, 10


def delayed(rows: Sequences, delays: list[int]) -> Sequences:
    """Each input moved down by its delay. What came before a sequence is missing."""
    if not any(delays):
        return rows
    pairs = zip(rows.u.T, delays, strict=True)
    columns = [u.roll(delay).masked_fill(rows.positions < delay, torch.nan) for u, delay in pairs]
    return replace(rows, u=torch.stack(columns, 1))


def estimate_delays(rows: Sequences) -> list[int]:
    """For each input in turn, the dead time that leaves a short ARX model the least error."""
    y, u = (Scaling.of(one).apply(interpolated(one, rows.lengths)) for one in (rows.y, rows.u))
    longest, delays = min(LONGEST_DELAY, max(rows.lengths) // DELAY_ROWS_EACH), [0] * u.shape[1]
    used = (rows.positions > longest + 2 * LAGS).nonzero()
    if len(used) < DELAY_ROWS_EACH * LAGS * (y.shape[1] + u.shape[1]):
        return delays
    # A noisy output needs more lags to be averaged over.
    past = y[used - used.new_tensor(range(1, 2 * LAGS + 1))].flatten(1)
    earlier, target = used - used.new_tensor(range(1, LAGS + 1)), y[used[:, 0]]

    def log_variance(column: int, delay: int) -> float:
        tried = enumerate([*delays[:column], delay, *delays[column + 1 :]])
        x = torch.cat([past, *(u[earlier - own, at] for at, own in tried)], 1)
        x = x - x.mean(0)
        return float((target - x @ regression(x, target)).var(0).add(1e-12).log().sum())

    for column in range(len(delays)):
        log_variances = [log_variance(column, delay) for delay in range(longest + 1)]
        if log_variances[0] - min(log_variances) > max(LEAST_GAIN, 2 * LEAST_NATS / len(used)):
            delays[column] = log_variances.index(min(log_variances))
    return delays
