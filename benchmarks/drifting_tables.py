"""`Committee()` on drifting tables: `python benchmarks/drifting_tables.py [NAME | SEED ...]`.

It is fitted on the first rows. Each later row is then predicted at once, from all the rows before
it, and late, from those before its block. Errors are RMSE, or log-loss with probabilities floored
at 0.001. On a real table they are divided by those of the best rival that the data come with, and
with no name given they are also drawn for the README. Times are CPU seconds on one thread.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import public_data
import torch
from deep import show, timed, warm_up
from generated_drift import generated
from matplotlib.figure import Figure

import torchem

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "drifting_tables.png"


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


def measured(name, peers):
    if name.isdecimal():
        problem, best = generated(int(name)), torch.ones(2)
    else:
        rival, table = peers.loc[name], pd.read_csv(public_data.path(f"drifting/{name}.csv"))
        problem = table, rival.fitted_rows, rival.block
        best = torch.tensor([rival.at_once, rival.late])
    (errors, covered), seconds = timed(followed, *problem)
    ratios = dict(zip(("at_once", "late"), (errors / best).tolist()))
    coverage = dict(zip(("covered_at_once", "covered_late"), covered.tolist()))
    show(name, rows=len(problem[0]), **ratios, **coverage, seconds=seconds)
    return ratios


def draw(ratios):
    figure = Figure(figsize=(7.5, 2.9), layout="constrained")
    panel = figure.subplots()
    ratios.set_axis(["targets at once", "targets late"], axis=1).plot.bar(
        ax=panel, rot=0, width=0.7
    )
    panel.axhline(1, color="black", linewidth=1, label="the best rival, tuned in hindsight")
    for bars in panel.containers:
        panel.bar_label(bars, fmt="%.2f", label_type="center", color="white")
    panel.set(ylabel="Error over the best rival's", ylim=(0, 1.35))
    panel.legend(ncols=3, loc="upper center", frameon=False)
    figure.savefig(PICTURE, dpi=120)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    warm_up()
    followed(*generated(0))  # It loads the compiled loops.
    peers = pd.read_csv(public_data.path("drifting/peers.csv")).groupby("table").min()
    ratios = pd.DataFrame({name: measured(name, peers) for name in sys.argv[1:] or peers.index}).T
    show("geometric mean", **np.exp(np.log(ratios).mean()))
    if not sys.argv[1:]:
        draw(ratios)
