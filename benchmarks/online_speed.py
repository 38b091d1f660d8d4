"""The time of a row at 101 weights, beside a JAX filter: `python benchmarks/online_speed.py`."""

import copy

import timing
import torch
from timing import Row, timed
from torch import nn

from torchem import StateSpaceModel
from torchem.networks import MLP

INPUTS, UNITS, FITTED, ROWS = 8, 10, 1000, 2400


class Own(nn.Module):
    """With a step that the compiled Jacobian does not know."""

    def __init__(self):
        super().__init__()
        self.inner, self.outer = nn.Linear(INPUTS, UNITS), nn.Linear(UNITS, 1)

    def forward(self, x):
        hidden = self.inner(x)
        return self.outer(hidden.tanh() + 0.1 * hidden)


def jax_row(x, y):
    """A jitted extended Kalman filter with a fixed Q and R, as one scan."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def f(w, row):
        return jnp.tanh(w[:80].reshape(UNITS, INPUTS) @ row + w[80:90]) @ w[90:100] + w[100]

    def step(state, row):
        w, P = state[0], state[1] + 1e-5 * jnp.eye(101)
        guess, G = jax.value_and_grad(f)(w, row[0])
        K = P @ G / (S := G @ P @ G + 0.01)
        return (w + K * (row[1] - guess), P - S * jnp.outer(K, K)), (guess, S)

    run = jax.jit(lambda *given: jax.lax.scan(step, *given)[1])
    given = (0.1 * jnp.cos(jnp.arange(101.0)), jnp.eye(101)), (x.numpy(), y[:, 0].numpy())
    return timed(lambda: jax.block_until_ready(run(*given)), 3)[0] / len(x)


def started(network):
    """A model whose second filter has settled, and the rows to come."""
    torch.manual_seed(0)
    x, walk = torch.randn(FITTED + ROWS, INPUTS), 0.01 * torch.randn(FITTED + ROWS, 1).cumsum(0)
    y = x[:, :1].sin() + walk + 0.1 * torch.randn_like(walk)
    model = StateSpaceModel(network(), drift=True).fit(
        x[:500], y[:500], max_iter=40, progress=False
    )
    model.update(x[500:FITTED], y[500:FITTED])
    return model, x[FITTED:], y[FITTED:]


def per_row(model, work):
    copies = [copy.deepcopy(model) for _ in range(3)]
    for one in copies:
        one.predict(torch.zeros(1, INPUTS))  # A copy checks its network once more.
    return min(timed(lambda one=one: work(one), 0)[0] for one in copies) / ROWS


def rows(smoke):
    """Seconds for a row, by the default rule"""
    model, x, y = started(lambda: MLP(INPUTS, 1, UNITS))
    peer, each = jax_row(x, y), [*zip(x.split(1), y.split(1), strict=True)]
    cases = [
        ("within a call", model, lambda one: one.update(x, y), 2),
        ("a call of its own", model, lambda one: [one.update(*row) for row in each], 20),
        ("predict, a call of its own", model, lambda one: [one.predict(x) for x, _ in each], None),
        ("a module of one's own", started(Own)[0], lambda one: one.update(x, y), 15),
    ]
    for name, one, work, limit in cases:
        yield Row(name, 1e6 * per_row(one, work), "JAX", 1e6 * peer, limit, unit="µs")


if __name__ == "__main__":
    timing.main(__doc__, {"rows": rows})
