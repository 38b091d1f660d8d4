"""`Committee()` on large tables, beside CatBoost: `python benchmarks/large_tables.py [name ...]`.

Each is fitted on its first four fifths. Errors are RMSE, or log-loss with probabilities floored at
0.001, and the ratio is to the better of CatBoost's and LightGBM's that the data come with. Times
are CPU seconds on one thread, and CatBoost's is from this run, with RIVALS=1. The name "million"
times generated rows of 20 columns, and gives the peak memory.
"""

import os
import sys
import warnings

import numpy as np
import pandas as pd
import public_data
import torch
from deep import alone, show, timed, warm_up

import torchem


def catboost_seconds(x, y):
    import catboost

    words = [*x.select_dtypes(exclude="number")]
    kind = catboost.CatBoostRegressor if y.dtype.kind in "fi" else catboost.CatBoostClassifier
    rival = kind(verbose=0, thread_count=1, allow_writing_files=False, cat_features=words)
    if y.dtype.kind not in "fi" and y.nunique() > 2:  # Its own encoding would take far longer.
        rival.set_params(one_hot_max_size=255)
    return timed(rival.fit, x.fillna(dict.fromkeys(words, "")), y)[1]


def measured(table):
    cut, target = len(table) * 4 // 5, table.columns[-1]
    torch.manual_seed(0)
    model, seconds = timed(torchem.Committee().fit, table[:cut], target, progress=False)
    prediction, y = model.predict(table[cut:]), table[target][cut:]
    figures = {"seconds": seconds, "members": len(model.members)}
    if os.environ.get("RIVALS"):
        figures["catboost_seconds"] = catboost_seconds(table.iloc[:cut, :-1], table[target][:cut])
    if y.dtype.kind not in "fi":
        return figures | {"error": -float(prediction.log_prob(y).clamp(min=np.log(1e-3)).mean())}
    y, (low, high) = torch.tensor(y.to_numpy()), prediction.interval()
    covered = float(((low <= y) & (y <= high)).double().mean())
    return figures | {
        "error": float((prediction.mean - y).square().mean().sqrt()),
        "covered": covered,
    }


def generated(rows):
    warm_up()
    x = np.random.default_rng(0).normal(size=(rows + rows // 4, 21))
    x[:, -1] = 0.3 * x[:, -1] + np.sin(x[:, 0] * x[:, 1]) + abs(x[:, 2]) + (x[:, 3] > 0)
    return measured(pd.DataFrame(x).add_prefix("x"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    warm_up()
    best = pd.read_csv(public_data.path("large/peers.csv")).groupby("table").error.min()
    for name in sys.argv[1:] or best.index:
        if name == "million":
            for rows in 100_000, 1_000_000:
                figures, peak = alone(generated, rows)
                show(rows, **figures, MB=peak)
            continue
        figures = measured(pd.read_csv(public_data.path(f"large/{name}.csv.gz")))
        show(name, **figures, ratio=figures["error"] / best[name])
