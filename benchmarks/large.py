"""Large networks: `python benchmarks/large.py [wide | forms]`."""

import copy
import itertools
import resource
import sys

import pandas as pd
import public_data
import torch
from accuracy import scores

from torchem.networks import MLP


def adam_error(network, x, y, x_test, y_test, rate, decay, epochs=150):
    """The best test error of any epoch: more than Adam's user could know."""
    x_test, x = (((part - x.mean(0)) / x.std(0)).float() for part in (x_test, x))
    scale = float(y.std())
    y_test, y = (((part - y.mean()) / scale).float() for part in (y_test, y))
    optimiser = torch.optim.AdamW(network.parameters(), rate, weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    errors = []
    for _ in range(epochs):
        for rows in torch.randperm(len(x)).split(128):
            optimiser.zero_grad()
            (network(x[rows]) - y[rows]).square().mean().backward()
            optimiser.step()
        schedule.step()
        errors.append(float((network(x_test).detach() - y_test).square().mean()))
    return min(errors) * scale**2


def kin8nm(rows):
    """The first rows of the first split's training part, and all the others to test on."""
    x, y, x_test, y_test = next(public_data.uci_splits("kin8nm"))
    return x[:rows], y[:rows], torch.cat([x[rows:], x_test]), torch.cat([y[rows:], y_test])


def wide():
    """50,821 weights on 5,000 rows, beside Adam."""
    data = kin8nm(5000)
    torch.manual_seed(0)
    network = MLP(8, 1, [220, 220], "relu")
    ours = scores(copy.deepcopy(network), *data)
    yield {"run": "torchem", **ours, "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
    for rate, decay in itertools.product((3e-3, 1e-2), (0.03, 0.3)):
        error = adam_error(copy.deepcopy(network), *data, rate, decay)
        yield {"run": f"AdamW, rate {rate}, decay {decay}", "mse": error}


def forms():
    """What each form loses, on 501 weights."""
    for rows in (400, 3000):
        for form in ("full", "lowrank", "block", "diagonal"):
            if form != "lowrank" or rows < 1000:
                torch.manual_seed(0)
                yield {"run": f"{form}, {rows} rows"} | scores(
                    MLP(8, 1, 50), *kin8nm(rows), covariance=form
                )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("wide", "forms"):
        table = pd.DataFrame({"wide": wide, "forms": forms}[name]())
        print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format), flush=True)
