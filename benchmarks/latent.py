"""`LatentDynamics` on public data and beside its peers: `python benchmarks/latent.py [SECTION]`."""

import pandas as pd
import plants
import public_data
import timing
import torch
from timing import Row, Stopwatch, timed

from torchem import LatentDynamics


def free_run(name, y, u, y_test, u_test, states):
    errors = {}
    for kind in ("linear", "rbf"):
        watch = Stopwatch()
        model = LatentDynamics(states, kind).fit(y, u, progress=False)
        seconds, run = watch.seconds, model.simulate(u_test, warmup=y_test[:5])
        errors[kind] = float((run.mean - y_test).square().mean().sqrt())
    lower, upper = run.interval(0.95)
    covered = float(((lower < y_test) & (y_test < upper)).double().mean())
    case = f"{name}, {states} states: {model.chosen_stage}, {seconds:.0f} s, covers {covered:.0%}"
    return Row(case, errors["rbf"], "linear", errors["linear"], unit="")


def columns(name, *names):
    table = pd.read_csv(public_data.path(name))
    return [torch.tensor(table[column].to_numpy()) for column in names]


def tanks(smoke):
    """Free-run RMSE in volts"""
    yield free_run("tanks", *columns("cascaded_tanks.csv", "yEst", "uEst", "yVal", "uVal"), 2)


def actuator(smoke):
    """Free-run RMSE on the second half"""
    y, u = columns("actuator.csv", "p", "u")
    for states in (2, 3, 4, 6):
        yield free_run("actuator", y[:512], u[:512], y[512:], u[512:], states)


def melbourne(smoke):
    """RMSE of the maximum temperature, with one month of each year hidden"""
    low, high = (columns(f"melbourne_{end}_temp.csv", "temp_c")[0] for end in ("min", "max"))
    hidden = torch.zeros(len(high), dtype=torch.bool)
    for year in range(10):
        hidden[365 * year + 20 + 35 * year :][:30] = True
    y = torch.stack([low, high.masked_fill(hidden, torch.nan)], 1)
    fit = LatentDynamics().fit(y, progress=False).smooth(y)
    lower, upper = (end[hidden, 1] for end in fit.interval(0.95))
    covered = float(((lower < high[hidden]) & (high[hidden] < upper)).double().mean())
    line = torch.tensor(pd.Series(y[:, 1]).interpolate().to_numpy())
    ours, theirs = ((g - high)[hidden].square().mean().sqrt() for g in (fit.mean[:, 1], line))
    yield Row(f"covers {covered:.1%}", float(ours), "interpolation", float(theirs), 1, unit="°C")


def simulated(smoke):
    """Free-run RMSE on the plants that the defaults were chosen on"""
    for plant, states in (
        (plants.tanks, 2),
        (plants.spring, 2),
        (plants.valve, 3),
        (plants.tanh, 1),
    ):
        torch.manual_seed(0)
        yield free_run(plant.__name__, *plant(768), *plant(768), states)


def speed(smoke):
    """One linear EM iteration with 4 states and 2 outputs"""
    import jax
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM
    from pykalman import KalmanFilter

    jax.config.update("jax_enable_x64", True)
    rows = 200 if smoke else 10_000
    peer = LinearGaussianSSM(4, 2)
    parameters, properties = peer.initialize(jax.random.PRNGKey(0))
    y = peer.sample(parameters, jax.random.PRNGKey(1), rows)[1]

    @jax.jit
    def iterate(parameters):
        statistics, _ = jax.vmap(lambda one: peer.e_step(parameters, one))(y[None])
        return peer.m_step(parameters, properties, statistics, None)[0]

    jax.block_until_ready(iterate(parameters))
    compiled, _ = timed(lambda: jax.block_until_ready(iterate(parameters)))
    y = torch.tensor(jax.device_get(y))
    model = LatentDynamics(4, "linear").fit(y, max_iter=1, progress=False)
    ours = timed(lambda: model.fit(y, max_iter=30, tol=0, progress=False))[0] / 30
    textbook, _ = timed(
        lambda: KalmanFilter(n_dim_state=4, n_dim_obs=2).em(y.numpy(), n_iter=1, em_vars="all")
    )
    yield Row(f"{rows} steps", ours, "dynamax", compiled, at_most=2)
    yield Row(f"{rows} steps", ours, "pykalman", textbook, faster=30)


if __name__ == "__main__":
    sections = (tanks, actuator, melbourne, simulated, speed)
    timing.main(__doc__, {section.__name__: section for section in sections})
