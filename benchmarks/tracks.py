"""Simulated switching tracks."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

SORTS = "levels", "dynamics", "both"


def agreement(found, wanted):
    """The share of equal rows, under the best matching of the classes."""
    table = pd.crosstab(np.asarray(found), np.asarray(wanted)).to_numpy()
    return table[linear_sum_assignment(table, maximize=True)].sum() / len(found)


def track(classes, dim, sort, seed):
    """About 200 rows of each class, in runs of about 30, with noise that differs by class."""
    random = np.random.default_rng([classes, dim, SORTS.index(sort), seed])
    turns = np.concatenate([random.permutation(classes) for _ in range(7)])
    truth = turns.repeat(5 + random.geometric(1 / 25, len(turns)))
    spread = {"levels": 1.5, "dynamics": 0, "both": 0.7}[sort] * classes ** (1 / dim) / dim**0.5
    means = spread * random.normal(size=(classes, dim))
    roots = np.eye(dim) + 0.3 * random.normal(size=(classes, dim, dim)) / dim
    roots *= np.exp(0.3 * random.normal(size=(classes, 1, 1)))
    A = np.linalg.qr(random.normal(size=(classes, dim, dim)))[0] * random.choice(
        [-1, 1], (classes, 1, 1)
    )
    A = (sort != "levels") * (0.45 * np.eye(dim) + 0.5 * A * (1 if dim < 4 else (3 / dim) ** 0.5))
    z = [means[truth[0]]]
    for y in truth[1:]:
        z.append(means[y] + A[y] @ (z[-1] - means[y]) + roots[y] @ random.normal(size=dim))
    return np.array(z), truth
