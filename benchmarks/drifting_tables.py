"""`Committee()` on real drifting tables: `python benchmarks/drifting_tables.py [name ...]`.

It is fitted on the first rows. Each later row is then predicted at once, from all the rows before
it, and late, from those before its block. Errors are RMSE, or log-loss with probabilities floored
at 0.001, over that of the best rival that the data come with. Times are CPU seconds on one thread.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import public_data
import torch
from deep import show, timed, warm_up

import torchem


def scores(prediction, y):
    """For each row: its squared error or its loss, and whether its interval covers it."""
    if y.dtype.kind not in "fi":
        losses = -prediction.log_prob(y).clamp(min=np.log(1e-3))
        return torch.stack([losses, losses * torch.nan], 1)
    y, (low, high) = torch.tensor(y.to_numpy()), prediction.interval()
    return torch.stack([(prediction.mean - y).square(), (low <= y) & (y <= high)], 1)


def followed(table, fitted, block):
    torch.manual_seed(0)
    model, each = torchem.Committee().fit(table[:fitted], "y", "time", progress=False), []
    for start in range(fitted, len(table), block):
        rows = table[start : start + block]
        late = scores(model.predict(rows), rows.y)
        each.append(torch.stack([scores(model.update(rows), rows.y), late]))
    errors, covered = torch.cat(each, 1).mean(1).T
    return errors.sqrt() if table.y.dtype.kind in "fi" else errors, covered


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    warm_up()
    peers = pd.read_csv(public_data.path("drifting/peers.csv")).groupby("table").min()
    for name in sys.argv[1:] or peers.index:
        table, best = pd.read_csv(public_data.path(f"drifting/{name}.csv")), peers.loc[name]
        (errors, covered), seconds = timed(followed, table, best.fitted_rows, best.block)
        ratios = {"at_once": float(errors[0] / best.at_once), "late": float(errors[1] / best.late)}
        coverage = dict(zip(("covered_at_once", "covered_late"), covered.tolist()))
        show(name, rows=len(table), **ratios, **coverage, seconds=seconds)
