"""`SwitchingAR` on public data and beside its peers: `python benchmarks/switching.py [SECTION]`."""

from contextlib import suppress

import numpy as np
import pandas as pd
import public_data
import timing
import torch
from scipy.optimize import linear_sum_assignment
from timing import Row, Stopwatch, timed
from tracks import SORTS, agreement, track

from torchem import SwitchingAR
from torchem.data import builtin as simulator
from torchem.switching import noisy
from torchem.switching.particles import Random

ACCELERATION = {"order": 2, "A": [2, -1], "structure": {"A": "fixed"}}


def bees(smoke):
    """Agreement with the labels, one model for each dance"""
    table, shares = pd.read_csv(public_data.path("bee_dance_labelled.csv")), []
    for name, dance in table.groupby("seq"):
        z = dance[["x", "y", "trig1", "trig2"]]
        shares.append(agreement(SwitchingAR(3).fit(z, progress=False).segment(z), dance.label))
        yield Row(f"dance {name}", shares[-1], "all", 1, unit="")
    yield Row("mean", np.mean(shares), "the aim", 0.88, unit="")


def peers(smoke):
    """Agreement with the true classes. Each peer is at the best agreement of five starts"""
    import jax
    from dynamax.hidden_markov_model import LinearAutoregressiveHMM
    from hmmlearn.hmm import GaussianHMM

    jax.config.update("jax_enable_x64", True)

    def of_hmmlearn(z, classes, seed):
        return GaussianHMM(classes, "full", n_iter=100, random_state=seed).fit(z).predict(z)

    def of_dynamax(z, classes):
        peer, y = LinearAutoregressiveHMM(classes, z.shape[1], num_lags=1), jax.numpy.asarray(z)
        lags = peer.compute_inputs(y)

        @jax.jit
        def segmented(parameters):
            def iterate(parameters, _):
                found = jax.vmap(lambda *row: peer.e_step(parameters, *row))(y[None], lags[None])
                return peer.m_step(parameters, properties, found[0], state)[0], None

            fitted = jax.lax.scan(iterate, parameters, length=100)[0]
            return peer.smoother(fitted, y, lags).smoothed_probs.argmax(1)

        for seed in range(5):
            key = jax.random.PRNGKey(seed)
            parameters, properties = peer.initialize(
                key, "kmeans" if seed else "prior", emissions=y
            )
            state = peer.initialize_m_step_state(parameters, properties)
            yield segmented(parameters)

    shares = []
    for classes, dim in [(2, 1)] if smoke else [(2, 1), (3, 2), (5, 4), (8, 8), (12, 12)]:
        for sort in SORTS:
            z, truth = track(classes, dim, sort, seed=1)
            model = SwitchingAR(classes, "auto").fit(z, progress=False)
            found = {"hmmlearn": [], "dynamax": [*of_dynamax(z, classes)]}
            for seed in range(5):
                with suppress(ValueError):
                    found["hmmlearn"].append(of_hmmlearn(z, classes, seed))
            best = {name: max(agreement(one, truth) for one in found[name]) for name in found}
            shares.append([agreement(model.segment(z), truth), *best.values()])
            rival = max(best, key=best.get)
            yield Row(f"{classes} × {dim}, {sort}", shares[-1][0], rival, best[rival], unit="")
    ours, *theirs = np.mean(shares, 0)
    yield from (Row("mean", ours, name, one, unit="") for name, one in zip(best, theirs))


def counts(smoke):
    """Tracks with 2 to 5 classes in 2 to 6 dimensions whose number of classes is found"""
    right, watch = 0, Stopwatch()
    for index in range(2 if smoke else 20):
        classes = 2 + index % 4
        z, _ = track(classes, 2 + index % 5, SORTS[index % 3], seed=1)
        right += SwitchingAR("auto", "auto").fit(z, progress=False).classes == classes
    yield Row(f"of 20, {watch.seconds / 20:.0f} s each", right, "the aim", 16, unit="")


def simulated(smoke):
    """1,000 frames with 3 mm of noise, 2,048 particles, a neutral start, at most 60 iterations"""
    z, classes = simulator.simulate(100 if smoke else 1000, 0.003, seed=0)
    counted = pd.crosstab(classes[:-1], classes[1:], normalize="index").to_numpy()
    for inference in ("backward", "ancestry"):
        watch = Stopwatch()
        model = SwitchingAR(3, inference=inference, particles=2048, d=0, **ACCELERATION)
        model.fit(z, max_iter=60, progress=False)
        yield Row(f"{inference}, {len(model.history)} its", watch.seconds, "limit", 20, at_most=1)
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
    within = timed(lambda: model.fit(z, max_iter=200, tol=0, progress=False))[0] / 200
    model.begin([(z,)])
    yield Row(f"{len(z)} steps", timed(model.iterate)[0], "dynamax", compiled, at_most=1)
    yield Row("the same within fit, under Lightning", within, "dynamax", compiled)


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
    rows = model.fit(z, max_iter=1, progress=False)._new_track(z)

    def ours():
        running = noisy.particle_filter(
            model._plan, model.state.parameters, rows, Random(0, rows.x.device)
        )
        for row in noisy.observed(model._plan, rows)[2:]:
            running.step(row)

    peer()
    yield Row(
        f"{count} particles, {len(z)} steps", timed(ours)[0], "particles", timed(peer)[0], faster=1
    )


if __name__ == "__main__":
    sections = (bees, peers, counts, simulated, juggling, exact_speed, particle_speed)
    timing.main(__doc__, {section.__name__: section for section in sections})
