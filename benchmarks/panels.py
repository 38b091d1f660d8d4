"""`Forecaster` on many series at once.

    python benchmarks/panels.py m3 [--time]   M3 beside its peers; --time also runs AutoETS
    python benchmarks/panels.py scale         time and memory of 3,000 and 30,000 series
    python benchmarks/panels.py totals        coverage of 12-step totals, and short series
    python benchmarks/panels.py together      coverage of totals over series that move together
    python benchmarks/panels.py counts        intermittent demand beside statsforecast

Times are CPU seconds on one thread, after the loops have been compiled.
"""

import sys
import time
import warnings

import deep
import numpy as np
import pandas as pd
import public_data
import torch

import torchem

SETS = {"monthly": (12, 18), "quarterly": (4, 8), "yearly": (1, 6)}


def fitted(frame, **options):
    return torchem.Forecaster().fit(frame, progress=False, **options)


def warm_up():
    fitted(simulated(2, 40)).forecast(2)


def scores(train, test, found, period):
    """MASE, MSIS and coverage of each series."""
    scale = train.groupby("unique_id").y.diff(period).abs().groupby(train.unique_id).mean()
    rows = test.merge(found, on=["unique_id", "ds"], validate="1:1")
    assert len(rows) == len(test)
    miss = (rows.lower - rows.y).clip(lower=0) + (rows.y - rows.upper).clip(lower=0)
    each = {"mase": (rows.y - rows["median"]).abs(), "msis": rows.upper - rows.lower + 40 * miss}
    each = pd.DataFrame(each).groupby(rows.unique_id).mean().div(scale, axis=0)
    return each.assign(coverage=(miss == 0).groupby(rows.unique_id).mean())


def ets_seconds(train, period, steps):
    from statsforecast.models import AutoETS

    each = [y.to_numpy(float) for _, y in train.groupby("unique_id").y]
    AutoETS(period).forecast(each[0], steps, level=[95])
    return deep.timed(lambda: [AutoETS(period).forecast(y, steps, level=[95]) for y in each])[1]


def m3(*flags):
    """The defaults were chosen on the odd ids. `--odd` shows only those."""
    table = pd.read_csv(public_data.path("m3.csv.gz"), parse_dates=["date"])
    table = table.rename(columns={"id": "unique_id", "date": "ds", "value": "y"})
    peers, own = pd.read_csv(public_data.path("m3_peers.csv.gz")), []
    warm_up()
    for name, (period, steps) in SETS.items():
        rows = table[table.set == name]
        train, test = (
            rows[rows.part == part][["unique_id", "ds", "y"]] for part in ("train", "test")
        )
        start = time.process_time()
        found = fitted(train).forecast(steps).to_frame()
        seconds = {"torchem": time.process_time() - start}
        seconds |= {"AutoETS": ets_seconds(train, period, steps)} if "--time" in flags else {}
        deep.show(name, "seconds", **seconds)
        own.append(scores(train, test, found, period).assign(set=name, peer="torchem"))
    both = pd.concat([peers, pd.concat(own).rename_axis("id").reset_index()])
    is_odd = both.id.str[1:].astype(int) % 2 == 1
    halves = {"odd": both[is_odd], "even": both[~is_odd], "all": both}
    for half, rows in [*halves.items()][: 1 if "--odd" in flags else 3]:
        means = rows.groupby(["peer", "set"])[["mase", "msis", "coverage"]].mean()
        best = means.drop("torchem").groupby("set")[["mase", "msis"]].min()
        ratios = means.loc["torchem"][["mase", "msis"]] / best
        print(half, means.loc["torchem"].join(ratios, rsuffix="_ratio").round(3), sep="\n")
        deep.show(half, "geometric mean", **np.exp(np.log(ratios).mean()))


def simulated(count, rows, seed=0, drift=1.0, shared=False):
    """Monthly sales: a wandering level and slope, a season, and autocorrelated noise, in logs."""
    rng, t = np.random.default_rng(seed), np.arange(rows)

    def each(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1)))

    def walk(size):
        return (size * rng.normal(size=(count, rows))).cumsum(1)

    noise = each(0.02, 0.2)
    errors, memory = noise * rng.normal(size=(count, rows)), rng.uniform(0, 0.5, count)
    for at in t[1:]:
        errors[:, at] += memory * errors[:, at - 1]
    level = walk(drift * noise * each(0.03, 1)) + walk(drift * noise * each(1e-3, 0.02)).cumsum(1)
    phase = 0 if shared else rng.uniform(0, 12, (count, 1))
    season = each(0.15, 0.3) * (np.cos((t + phase) * np.pi / 6) + (np.rint(t + phase) % 12 == 11))
    y = each(10, 1e4) * np.exp(level + rng.normal(0, 0.003, (count, 1)) * t + season + errors)
    months = pd.date_range("2015-01-01", periods=rows, freq="MS")
    ids = np.repeat(np.arange(count), rows)
    return pd.DataFrame({"unique_id": ids, "ds": np.tile(months, count), "y": y.ravel()})


def at_scale(count):
    warm_up()
    frame = simulated(count, 72)
    return deep.timed(lambda: fitted(frame).forecast(12).to_frame())[1]


def scale():
    for count in 3000, 30_000:
        seconds, peak = deep.alone(at_scale, count)
        deep.show(count, "series of 72 months", seconds=seconds, MB=peak)


def totals(first_seed=100):
    cases = {"20 series": (20, 72, 1, 25), "500 series": (500, 72, 1, 1), "steady": (500, 72, 0, 1)}
    cases |= {"short": (500, 30, 1, 1), "alone": (1, 72, 1, 400)}
    for name, (count, rows, drift, panels) in cases.items():
        inside = []
        for seed in range(int(first_seed), int(first_seed) + panels):
            frame = simulated(count, rows + 12, seed, drift)
            is_test = frame.groupby("unique_id").cumcount() >= rows
            found = fitted(frame[~is_test]).forecast(12)
            sums = found.sample(1000, seed).view(1000, count, 12).sum(2).numpy()
            truth, (low, high) = frame.y[is_test].to_numpy(), np.quantile(sums, [0.025, 0.975], 0)
            total, (lower, upper) = truth.reshape(count, 12).sum(1), found.interval(0.95)
            steps = np.mean((lower.numpy() <= truth) & (truth <= upper.numpy()))
            inside.append([np.mean((low <= total) & (total <= high)), steps])
        deep.show(name, **dict(zip(("totals", "steps"), np.mean(inside, 0))))

    frame = simulated(200, 72, int(first_seed), shared=True)
    month, is_new = frame.groupby("unique_id").cumcount(), frame.unique_id >= 100
    train, truth = frame[(month < 60) & (~is_new | (month >= 54))], frame[is_new & (month >= 60)]
    together = fitted(train).forecast(12).quantile(0.5)[-len(truth) :]
    alone = [
        fitted(own).forecast(12).quantile(0.5) for _, own in train[is_new].groupby("unique_id")
    ]
    errors = {"together": together, "alone": torch.cat(alone)}
    errors = {key: np.abs(one.numpy() / truth.y - 1).mean() for key, one in errors.items()}
    deep.show("relative error of series of six months", **errors)


def together(first_seed=100, panels=60):
    """Twenty daily series with noise of size 1, and a common noise or a common wandering level."""
    cases = {"apart": (200, 0, 0), "noise": (200, 2, 0), "level": (200, 0, 0.3)}
    for name, (rows, noise, drift) in (cases | {"level, short": (72, 0, 0.3)}).items():
        inside = []
        for seed in range(int(first_seed), int(first_seed) + int(panels)):
            shocks = np.random.default_rng(seed).normal(size=(22, rows + 12))
            y = 100 + shocks[2:] + noise * shocks[0] + drift * shocks[1].cumsum()
            days = np.tile(pd.date_range("2023-01-01", periods=rows), 20)
            ids = np.repeat(np.arange(20), rows)
            frame = pd.DataFrame({"unique_id": ids, "ds": days, "y": y[:, :rows].ravel()})
            sums = fitted(frame).forecast(12).sample(400, seed).view(400, 20, 12).sum(1).numpy()
            truth = np.r_[y[:, rows:].sum(0), y[:, rows:].sum()]
            low, high = np.quantile(np.c_[sums, sums.sum(1)], [0.025, 0.975], 0)
            inside.append((low <= truth) & (truth <= high))
        deep.show(name, days=np.mean(inside, 0)[:12].mean(), totals=np.mean(inside, 0)[12])


def counts(seed=100):
    from statsforecast import models

    rng, count, rows, steps = np.random.default_rng(int(seed)), 500, 120, 12
    peers = [models.CrostonClassic(), models.CrostonOptimized(), models.CrostonSBA()]
    peers += [models.ADIDA(), models.IMAPA(), models.TSB(0.1, 0.1), models.TSB(0.05, 0.05, "TSB5")]
    rate = np.exp(rng.uniform(np.log(0.05), np.log(1.5), (count, 1))) * np.ones(rows + steps)
    wander = np.exp(0.07 * rng.normal(size=rate.shape).cumsum(1))
    dying = np.exp(-rng.uniform(0, 0.03, (count, 1)) * np.arange(rows + steps))
    sizes = 1 + rng.negative_binomial(2, rng.uniform(0.2, 0.7, (count, 1)), rate.shape)
    cases = {"steady": rng.poisson(rate), "wandering": rng.poisson(rate * wander)}
    cases |= {"dying": rng.poisson(2 * rate * dying)}
    cases |= {"lumpy": (rng.random(rate.shape) < rate / 3) * sizes}
    weeks = pd.date_range("2020-01-05", periods=rows, freq="W")
    for name, y in cases.items():
        past, truth = y[:, :rows].astype(float), y[:, rows:]
        ids = np.repeat(np.arange(count), rows)
        frame = pd.DataFrame({"unique_id": ids, "ds": np.tile(weeks, count), "y": past.ravel()})
        found = fitted(frame).forecast(steps).to_frame()
        quantiles = found[["lower", "median", "upper"]].to_numpy()
        assert (quantiles >= 0).all() and (quantiles % 1 == 0).all()
        errors = {
            str(peer): np.mean(
                [(peer.forecast(own, steps)["mean"] - to) ** 2 for own, to in zip(past, truth)]
            )
            for peer in peers
        }
        best, own = min(errors, key=errors.get), np.mean((found["mean"] - truth.ravel()) ** 2)
        inside = np.mean((found.lower <= truth.ravel()) & (truth.ravel() <= found.upper))
        deep.show(name, best, mse=own, over_best=own / errors[best], coverage=inside)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    runs = {"m3": m3, "scale": scale, "totals": totals, "together": together, "counts": counts}
    runs[sys.argv[1]](*sys.argv[2:])
