"""Running a system forward with no outputs to correct it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchem.latent import loops
from torchem.latent.system import Data, System
from torchem.numerics.compiling import array, tensors
from torchem.numerics.gaussian import square_root
from torchem.numerics.kalman import Gaussians, times

#: States stay within this many of their ranges, so that an unstable map cannot overflow.
MARGIN = 10.0
_CHUNK_ROWS = 2**17


class Runs(NamedTuple):
    """Stretches of rows, end to end."""

    rows: Int[Tensor, " rows"]
    firsts: Bool[Tensor, " rows"]

    @classmethod
    def of(cls, spans: list[slice], horizon: int, most_rows: int, device: torch.device) -> "Runs":
        """The spans in even pieces, of which some are left out if there are too many rows."""
        pieces: list[tuple[int, int]] = []
        for span in spans:
            length = span.stop - span.start
            count = -(-length // min(horizon, most_rows))
            pieces += pairwise(span.start + length * index // count for index in range(count + 1))
        every = -(-sum(stop - start for start, stop in pieces) // most_rows)
        starts, stops = torch.tensor(pieces[::every], device=device).T
        run = torch.repeat_interleave(stops - starts)
        places = torch.arange(len(run), device=device) - torch.searchsorted(run, run)
        return cls(starts[run] + places, places == 0)

    @property
    def starts(self) -> Tensor:
        return self.rows[self.firsts]


class Trajectory(NamedTuple):
    #: Each row's state and inputs, side by side.
    z: Float[Tensor, "rows size"]
    outputs: Float[Tensor, "rows outputs"]


def bounds_of(system: System, states: Float[Tensor, "rows states"]) -> Float[Tensor, "2 states"]:
    """The least and greatest value of each state in a free run."""
    low, high = states.aminmax(dim=0)
    margin = torch.inf if system.is_linear else MARGIN * (high - low + system.Q.diagonal().sqrt())
    return torch.stack([low - margin, high + margin])


def run(
    system: System,
    starts: Tensor,
    firsts: Tensor,
    u: Tensor,
    bounds: Tensor,
    disturbances: Tensor | None = None,
) -> Trajectory:
    """x_{t+1} = f(x_t, u_t) + any `disturbances`, with a run from each of the `starts`."""
    disturbances = starts[:0] if disturbances is None else disturbances
    if (f := system.f.packed) and (g := system.g.packed):
        given = map(array, (starts, firsts, u, disturbances, bounds))
        return Trajectory(*tensors(loops.free_runs(f, g, *given), u))
    z, x = torch.cat([u.new_empty(len(u), starts.shape[1]), u], 1), starts
    rows, goes_on = firsts.nonzero()[:, 0], ~firsts.roll(-1)
    while len(rows):
        z[rows, : x.shape[1]] = x.clamp(*bounds)
        x, rows = system.f(z[rows])[goes_on[rows]], rows[goes_on[rows]] + 1
        x = x + disturbances[rows] if len(disturbances) else x
    return Trajectory(z, system.g(z))


def draws(
    system: System,
    first: Gaussians,
    data: Data,
    runs: Runs,
    bounds: Tensor,
    count: int,
    generator: torch.Generator | None,
    antithetic: bool = False,
) -> Iterator[Float[Tensor, "draws rows outputs"]]:
    """Batches of draws of g(x, u), without the output noise. `antithetic` adds their mirrors."""
    u, input_variance, batch = (
        data.u[runs.rows],
        data.input_variance[runs.rows],
        _CHUNK_ROWS // len(runs.rows) + 1,
    )
    first_root, root = square_root(first.covariance), square_root(system.Q)

    def normals(number: int, *shape: int) -> Tensor:
        drawn = torch.randn(number, *shape, generator=generator, dtype=torch.float32, device="cpu")
        return (torch.cat([drawn, -drawn]) if antithetic else drawn).to(u)

    for done in range(0, count, batch):
        number = min(batch, count - done)
        starts = first.mean + times(first_root, normals(number, *first.mean.shape))
        disturbances = normals(number, len(u), len(root)) @ root.T
        inputs = u + input_variance.sqrt() * normals(number, *u.shape)
        given = starts.flatten(0, 1), runs.firsts.repeat(len(starts)), inputs.flatten(0, 1)
        yield run(system, *given, bounds, disturbances.flatten(0, 1)).outputs.unflatten(
            0, (-1, len(u))
        )


def no_sensitivity(system: System) -> Tensor:
    n = len(system.mu)
    return torch.zeros(n, len(system.free_weights) + n, dtype=torch.float64, device="cpu")


def jacobians(
    system: System,
    z: Tensor,
    firsts: Tensor,
    gains: Tensor | None = None,
    carried: Tensor | None = None,
) -> Iterator[Tensor]:
    """Of the outputs along z, in the free weights and then each run's first state, in chunks.

    `carried` is the Jacobian of the first row's state, on the CPU. It becomes that of the next one.
    """
    sensitivity = array(no_sensitivity(system) if carried is None else carried)
    length = max(16, _CHUNK_ROWS // sensitivity.size)
    for start in range(0, len(z), length):
        rows = slice(start, start + length)
        K = z.new_empty(0, 0, 0) if gains is None else gains[: len(z)][rows]
        parts = (
            *system.f.jacobians(z[rows]),
            *system.g.jacobians(z[rows]),
            K,
            firsts[: len(z)][rows],
        )
        arguments = [*map(array, parts), sensitivity]
        yield torch.from_numpy(loops.propagate_sensitivity(*arguments)).to(z.device)
