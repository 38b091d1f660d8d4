"""Many varied tables, each from its seed. The automatic committee's defaults are chosen on these.

Hidden Gaussian causes, often correlated, give both the inputs and a signal. The inputs show them
skewed, rounded, as categories or with gaps, and the target scatters around the signal.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

TEST_ROWS = 1000
SIGNALS = ("linear", "additive", "smooth", "steps", "interactions", "mixed")
NUMBERS = ("gaussian", "heteroscedastic", "heavy", "skewed", "positive", "price", "counts", "zeros")
CLASSES = ("two", "many", "clusters")
TARGETS = (*NUMBERS, "gaussian", "two", *CLASSES)


class Table(NamedTuple):
    x: pd.DataFrame
    y: np.ndarray
    x_test: pd.DataFrame
    y_test: np.ndarray
    signal: str
    target: str


def table(seed, least_rows=0):
    random = np.random.default_rng(seed)
    target, signal = TARGETS[seed % len(TARGETS)], SIGNALS[seed % len(SIGNALS)]
    rows = max(least_rows, int(50 * 60 ** (random.random() ** 1.3)))
    causes = _causes(random, rows + TEST_ROWS, int(2 * 20 ** random.random()))
    if target == "clusters":
        y, causes = _clusters(random, causes)
    x, effects = _shown(random, causes)
    used = random.permutation(len(effects.T))[: random.integers(2, 13)]
    if target in NUMBERS:
        y = _numbers(random, target, _signal(random, signal, effects[:, used]), effects[:, used[0]])
    elif target != "clusters":
        count = 2 if target == "two" else random.integers(3, 7)
        logits = np.stack([_signal(random, signal, effects[:, used]) for _ in range(count)], 1)
        logits = logits * random.uniform(1, 4) + random.normal(0, 0.8, count)
        y = (logits + random.gumbel(size=logits.shape)).argmax(1)
    if target in CLASSES:
        # A class that training lacks could not be predicted.
        seen = np.isin(y, y[:rows])
        x, y = x[seen], np.char.add("class ", y[seen].astype(str))
    return Table(x[:rows], y[:rows], x[rows:], y[rows:], signal, target)


def spectra(seed):
    """Overlapping bands under a large, skewed baseline. The target follows the bands' sizes."""
    random = np.random.default_rng(seed)
    rows, places = random.integers(120, 320), np.linspace(0, 1, random.integers(50, 130))
    count, total = random.integers(4, 10), rows + TEST_ROWS
    amounts = _causes(random, total, count)
    centres, widths = random.random((count, 1)), random.uniform(0.08, 0.3, (count, 1))
    bands = np.exp(-(((places - centres) / widths) ** 2) / 2)
    level, tilt, path = random.normal(size=(3, total, 1))
    level = _standard(np.exp(random.uniform(0.1, 0.5) * level))
    own = (4 + amounts) @ bands * np.exp(random.uniform(0, 0.1) * path)
    x = level + 0.1 * tilt * places + 10 ** random.uniform(-1.7, -0.8) * own
    x += 10 ** random.uniform(-4.5, -3) * random.normal(size=x.shape)
    line = _standard(amounts[:, :3] @ random.normal(size=3))
    signal = ("additive", "smooth", "interactions")[seed % 3]
    bent = np.logaddexp(0, random.uniform(0.5, 2) * line)
    y = _standard(bent) + random.uniform(0, 0.25) * _signal(random, signal, amounts[:, :3])
    y = 10 * (y + random.uniform(0.02, 0.08) * random.normal(size=total) + random.choice([0, 3]))
    x = pd.DataFrame(x).add_prefix("x")
    return Table(x[:rows], y[:rows], x[rows:], y[rows:], signal, "gaussian")


def _standard(values):
    return (values - values.mean(0)) / np.maximum(values.std(0), 1e-12)


def _causes(random, rows, columns):
    """Independent, correlated or nearly collinear."""
    factors = random.integers(1, 5)
    shared = random.normal(size=(rows, factors)) @ random.normal(size=(factors, columns))
    own = random.choice([10, 1.5, 0.7, 0.25]) * random.lognormal(0, 0.4, columns)
    return _standard(_standard(shared) + own * random.normal(size=(rows, columns)))


def _clusters(random, causes):
    """Classes of unequal size, each of a few clumps that have their own spreads."""
    (rows, columns), count = causes.shape, random.integers(2, 7)
    y = random.choice(count, rows, p=random.dirichlet(np.full(count, 3.0)))
    clump = 3 * y + random.integers(0, random.integers(1, 4), rows)
    telling = random.random(columns) < max(0.3, 4 / columns)
    centres = random.normal(0, random.uniform(0.6, 1.5), (3 * count, columns)) * telling
    spreads = random.lognormal(0, 0.5, (3 * count, columns)) ** telling
    return y, _standard(centres[clump] + spreads[clump] * causes)


def _shown(random, causes):
    """The frame, and each of its columns as the signal sees it."""
    columns, effects = {}, []
    forms = ("normal", "even", "skewed", "rounded", "sparse", "flag", "words")
    chances = random.dirichlet([3, 1, 1.5, 1, 0.4, 0.7, 0.7])
    gaps = random.uniform(0.02, 0.2) * (random.random() < 0.25)
    for place, cause in enumerate(causes.T):
        form, ranks = random.choice(forms, p=chances), stats.norm.cdf(cause)
        if form == "words":
            count = int(3 * 5 ** random.random())
            codes = np.minimum(count * ranks ** random.uniform(1, 2), count - 1).astype(int)
            values = np.array([f"kind {code}" for code in random.permutation(count)])[codes]
            effect = random.normal(size=count)[codes]
        else:
            values = {
                "normal": cause,
                "even": ranks,
                "skewed": np.exp(random.uniform(0.4, 1.2) * cause),
                "rounded": np.floor(ranks * random.integers(3, 11)),
                "sparse": np.maximum(cause - random.uniform(-0.3, 0.8), 0),
                "flag": 1.0 * (ranks < random.uniform(0.1, 0.6)),
            }[form]
            effect = cause if form == "skewed" and random.random() < 0.7 else values
            values = values * 10 ** random.uniform(-1, 3)
        missing = random.random(len(cause)) < gaps * (random.random() < 0.4)
        columns[f"x{place}"] = pd.Series(values).mask(missing)
        effects.append(_standard(effect))
    return pd.DataFrame(columns), np.stack(effects, 1)


def _signal(random, kind, z):
    """With unit variance. Some inputs matter much more than others."""
    rows, columns = z.shape
    sizes = random.uniform(0.55, 0.95) ** np.arange(columns)

    def some(count):
        return random.choice(columns, min(count, columns), replace=False, p=sizes / sizes.sum())

    def curve(u):
        at, rate = random.normal(0, 0.7), random.uniform(0.7, 2)
        shapes = u, np.tanh(rate * (u - at)), abs(u - at), np.sin(rate * u + at), (u - at) ** 2
        return _standard((*shapes, np.maximum(u, at))[random.integers(6)])

    def box():
        sides = [(z[:, at] > random.normal(0, 0.6)) ^ (random.random() < 0.5) for at in some(3)]
        return np.prod(sides[: random.integers(1, 4)], 0)

    line = _standard(z @ (sizes * random.choice([-1, 1], columns)))
    if kind == "linear":
        return line
    if kind == "additive":
        found = sum(size * random.choice([-1, 1]) * curve(u) for size, u in zip(sizes, z.T))
    elif kind == "smooth":
        rates = random.standard_t(5, (columns, 40)) * sizes[:, None] * random.uniform(0.3, 0.9)
        found = np.cos(z @ rates + random.uniform(0, 7, 40)) @ random.normal(size=40)
    elif kind == "steps":
        found = sum(random.normal() * box() for _ in range(random.integers(4, 25)))
    elif kind == "interactions":
        pairs = (some(2) for _ in range(random.integers(1, 6)))
        found = sum(random.normal() * z[:, a] * np.tanh(curve(z[:, b])) for a, b in pairs)
    else:
        found = sum(random.random() * _signal(random, one, z) for one in SIGNALS[:-1])
    return _standard(_standard(found + np.zeros(rows)) + line * random.choice([0, 0.5, 1.5]))


def _numbers(random, target, signal, other):
    rows, noise = len(signal), 0.12 * 10 ** random.random()
    normal, tame = random.normal(size=rows), 3 * np.tanh(signal / 3)
    if target == "positive":
        return 50 * np.exp(random.uniform(0.25, 0.9) * (tame + noise * normal))
    if target == "price":
        shape = 1 / (0.4 * noise) ** 2
        return 1e4 * np.logaddexp(0, signal + random.uniform(2, 4)) * random.gamma(shape, 1, rows)
    if target == "counts":
        rate = np.exp(random.uniform(-0.7, 3) + random.uniform(0.4, 0.9) * tame)
        return 1.0 * random.poisson(rate * random.gamma(2 / noise**2, noise**2 / 2, rows))
    if target == "zeros":
        happens = random.random(rows) < special.expit(random.uniform(-2, 0.3) + tame)
        size = np.exp(random.uniform(0, 0.5) * tame) * random.gamma(random.uniform(1, 4), 300, rows)
        return happens * size
    errors = {
        "gaussian": normal,
        "heteroscedastic": normal * np.exp(0.7 * np.tanh(random.choice([signal, other]))),
        "heavy": random.standard_t(random.uniform(2.5, 4), rows) / 1.5,
        "skewed": _standard(random.gamma(random.uniform(0.7, 3), size=rows)),
    }[target]
    return (signal + noise * errors + random.choice([0, 1, 8])) * 10 ** random.uniform(-1, 3)
