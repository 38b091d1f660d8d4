"""`SwitchingAR` on public data and beside its peers: `python benchmarks/switching.py [SECTION]`."""

import numpy as np
import pandas as pd
import public_data
import timing
import torch
from scipy.optimize import linear_sum_assignment
from timing import Row, Stopwatch, timed

from torchem import SwitchingAR
from torchem.switching.e_step import noisy
from torchem.switching.particles import Random
from torchem.tables.builtin import juggling as simulator

ACCELERATION = {"order": 2, "A": [2, -1], "structure": {"A": "fixed"}}


def agreement(found, wanted):
    """The share of equal rows, under the best matching of the classes."""
    table = pd.crosstab(np.asarray(found), np.asarray(wanted)).to_numpy()
    return table[linear_sum_assignment(table, maximize=True)].sum() / len(found)


def bees(smoke):
    """Agreement with the labels, one model for each dance"""
    table, shares = pd.read_csv(public_data.path("bee_dance_labelled.csv")), []
    for name, dance in table.groupby("seq"):
        z = dance[["x", "y", "trig1", "trig2"]]
        shares.append(agreement(SwitchingAR(3).fit(z, progress=False).segment(z), dance.label))
        yield Row(f"dance {name}", shares[-1], "all", 1, unit="")
    yield Row("mean", np.mean(shares), "the aim", 0.88, unit="")


def simulated(smoke):
    """1,000 frames with 3 mm of noise, 2,048 particles, a neutral start, at most 60 iterations"""
    z, classes = simulator.simulate(100 if smoke else 1000, 0.003, seed=0)
    counted = pd.crosstab(classes[:-1], classes[1:], normalize="index").to_numpy()
    for inference in ("backward", "ancestry"):
        watch = Stopwatch()
        model = SwitchingAR(3, inference=inference, particles=2048, d=0, **ACCELERATION)
        model.fit(z, max_iter=60, progress=False)
        yield Row(f"{inference}, {len(model.history)} its", watch.seconds, "limit", 120, at_most=1)
        gaps = np.abs(model.d.numpy() * simulator.FRAME_RATE**2 - simulator.ACCELERATIONS[:, None])
        _, order = linear_sum_assignment(gaps.sum(2))
        M, worst = model.M.numpy()[order][:, order], gaps[range(3), order].max()
        yield Row("acceleration error", worst, "g/10", 0.981, at_most=1, unit="m/s²")
        yield Row("M error", np.abs(M - simulator.TRANSITIONS).max(), "aim", 0.05, 1, unit="")
        yield Row(
            "M error of the true classes",
            np.abs(counted - simulator.TRANSITIONS).max(),
            "aim",
            0.05,
            unit="",
        )


def juggling(smoke):
    """Both balls at 30 Hz, then with 1 cm of noise"""
    table = pd.read_csv(public_data.path("juggling.csv"))
    clean = [ball[["y_mm", "z_mm"]].to_numpy()[::10] / 1000 for _, ball in table.groupby("track")]
    random = np.random.default_rng(0)
    rough = [ball + random.normal(0, 0.01, ball.shape) for ball in clean]
    wanted = None
    for name, z, noise in (
        ("clean", clean, None),
        ("noisy", rough, "gaussian"),
        ("ignored", rough, None),
    ):
        model = SwitchingAR(3, noise=noise, **ACCELERATION).fit(z, max_iter=60, progress=False)
        classes, up = torch.cat(model.segment(z)), model.d[:, 1] * 900
        wanted = classes if wanted is None else wanted
        ballistic = float(up[(up + 9.7).abs().argmin()])
        yield Row(f"{name}: ballistic class", ballistic, "aim", -9.7, unit="m/s²")
        yield Row(f"{name}: agreement with clean", agreement(classes, wanted), "all", 1, unit="")


def exact_speed(smoke):
    """One exact iteration with 3 classes, 2 columns and order 1"""
    import jax
    from dynamax.hidden_markov_model import LinearAutoregressiveHMM

    jax.config.update("jax_enable_x64", True)
    z = np.diff(simulator.simulate(300 if smoke else 10_002, 0.0, seed=0)[0], 2, axis=0) * 250
    peer = LinearAutoregressiveHMM(3, 2, num_lags=1)
    parameters, properties = peer.initialize(jax.random.PRNGKey(0))
    y = jax.numpy.asarray(z)
    inputs, state = peer.compute_inputs(y), peer.initialize_m_step_state(parameters, properties)

    @jax.jit
    def iterate(parameters):
        step = jax.vmap(lambda one, lags: peer.e_step(parameters, one, lags))
        return peer.m_step(parameters, properties, step(y[None], inputs[None])[0], state)[0]

    jax.block_until_ready(iterate(parameters))
    compiled, _ = timed(lambda: jax.block_until_ready(iterate(parameters)))
    model = SwitchingAR(3, d=[[0, -1], [0, 3], [1, 0]]).fit(z, max_iter=1, progress=False)
    ours = timed(lambda: model.fit(z, max_iter=50, tol=0, progress=False))[0] / 50
    yield Row(f"{len(z)} steps", ours, "dynamax", compiled, at_most=2)


def particle_speed(smoke):
    """One bootstrap filter on the simulated juggling"""
    import particles

    count, z = 2048, simulator.simulate(50 if smoke else 500, 0.01, seed=0)[0]
    d, sd = (part / simulator.FRAME_RATE**2 for part in (simulator.ACCELERATIONS, 2.0))
    thresholds, random = simulator.TRANSITIONS.cumsum(1)[:, :-1], np.random.default_rng(0)

    class Ball(particles.FeynmanKac):
        def M0(self, N):
            return np.hstack([np.zeros((N, 1)), z[1::-1].ravel() + random.normal(0, 0.01, (N, 4))])

        def M(self, t, old):
            classes = (random.random((count, 1)) > thresholds[old[:, 0].astype(int)]).sum(1)
            x = 2 * old[:, 1:3] - old[:, 3:] + d[classes] + sd * random.standard_normal((count, 2))
            return np.hstack([classes[:, None], x, old[:, 1:3]])

        def logG(self, t, old, new):
            return -(((new[:, 1:3] - z[t + 1]) / 0.01) ** 2).sum(1) / 2

    def peer():
        particles.SMC(fk=Ball(len(z) - 1), N=count, collect="off").run()

    values = {"A": [2, -1], "d": d, "Q": sd**2, "M": simulator.TRANSITIONS, "R": 1e-4}
    fixed = {"structure": dict.fromkeys(values, "fixed"), **values}
    model = SwitchingAR(3, 2, inference="ancestry", particles=count, **fixed)
    track = model.fit(z, max_iter=1, progress=False)._new_track(z)

    def ours():
        running = noisy.particle_filter(
            model._plan, model.state.parameters, track, Random(0, track.x.device)
        )
        for row in noisy.observed(model._plan, track)[2:]:
            running.step(row)

    peer()
    yield Row(
        f"{count} particles, {len(z)} steps", timed(ours)[0], "particles", timed(peer)[0], faster=1
    )


if __name__ == "__main__":
    sections = (bees, simulated, juggling, exact_speed, particle_speed)
    timing.main(__doc__, {section.__name__: section for section in sections})
