"""Bayesian optimisation with `EMSurrogate` beside BoTorch's default `SingleTaskGP`.

Both start from the same Sobol points, and then maximise the log expected improvement over their own
best posterior mean. Usage: optimisation.py [FUNCTION ...]
"""

import sys
import time
import warnings

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin, Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood

from torchem.botorch import EMSurrogate

SEEDS = range(200, 210)


def regret_on(function):
    low, high = function.bounds
    return lambda x, _: function.evaluate_true(low + x * (high - low)) - function.optimal_value


def cliff(x, _):
    """A bowl in three dimensions, near whose floor a curved wall rises."""
    wall = x[:, 0] + 0.5 * x[:, 1] ** 2 > 0.6
    return (x - x.new_tensor([0.4, 0.5, 0.3])).square() @ x.new_tensor([6, 3, 2]) + 3 * wall


def wandering(x, done):
    """A bowl whose floor goes through a quarter of a circle during the run."""
    angle = x.new_tensor(np.pi / 2 * done)
    return 4 * (x - 0.2 - 0.6 * torch.stack([angle.cos(), angle.sin()])).square().sum(1)


#: The regret at x when this share of the run is done, the inputs, and the points in all.
FUNCTIONS = {
    "branin": (regret_on(Branin()), 2, 30),
    "hartmann": (regret_on(Hartmann(6)), 6, 60),
    "jump": (cliff, 3, 30),
    "drift": (wandering, 2, 40),
}


def gaussian_process(x, y, times):
    """It cannot be told the times."""
    model = SingleTaskGP(x, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def final_regret(name, surrogate, seed):
    """The least that was found. Under drift, the mean of the last ten points, each in its time."""
    regret, inputs, budget = FUNCTIONS[name]
    torch.manual_seed(seed)
    x = torch.quasirandom.SobolEngine(inputs, True, seed).draw(max(6, 2 * inputs)).double()
    y = -torch.stack([regret(point[None], at / budget) for at, point in enumerate(x)])
    box = torch.stack([0 * x[0], 1 + 0 * x[0]])
    while len(x) < budget:
        model = surrogate(x, y, times=torch.arange(len(x)) if name == "drift" else None)
        gain = LogExpectedImprovement(model, model.posterior(x).mean.max().detach())
        new, _ = optimize_acqf(gain, box, q=1, num_restarts=4, raw_samples=256)
        x, y = torch.cat([x, new]), torch.cat([y, -regret(new, len(x) / budget)[None]])
    return float(-y[-10:].mean() if name == "drift" else -y.max())


def main(names):
    warnings.simplefilter("ignore")
    for name in names or FUNCTIONS:
        for label, surrogate in (("torchem", EMSurrogate), ("SingleTaskGP", gaussian_process)):
            start = time.process_time()
            found = sorted(final_regret(name, surrogate, seed) for seed in SEEDS)
            seconds, each = (
                (time.process_time() - start) / len(SEEDS),
                " ".join(f"{one:.2g}" for one in found),
            )
            print(
                f"{name:9}{label:13} median {np.median(found):.2g}, {seconds:.0f} s a run: {each}",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
