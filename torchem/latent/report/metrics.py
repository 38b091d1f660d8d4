"""Evaluates `LatentDynamics`: training rows are smoothed, and test rows are run free."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchem.core.prediction import Prediction
from torchem.latent.following import follow
from torchem.latent.model import LatentDynamics
from torchem.latent.settings import PARTS
from torchem.report.scores import Evaluation
from torchem.tables.dataset import SeriesDataset

WARMUP, RIVAL_STEPS = 5, 25


def evaluate(model: LatentDynamics, dataset: SeriesDataset) -> Evaluation:
    smoothed = model.smooth(*dataset.batch(dataset.train))
    scored, test, rivals, one_step = dataset, None, {}, math.nan
    if (rows := dataset.test) is not None:
        y = rows.y.clone()
        for sequence in y.split(dataset.test_lengths):
            sequence[: len(_warmup(sequence))] = math.nan
        scored = replace(dataset, test=rows._replace(y=y))
        test = _free_run(model, dataset)
        if not y.isnan().all():
            one_step = float((y - _one_step(model, dataset)).square().nanmean(0).nansum().sqrt())
            if model.chosen_stage != "linear":
                rivals["linear"] = _free_run(_linear_rival(model, dataset), dataset).mean
    own = {
        "test_rmse_one_step": one_step,
        "R": model.R.diagonal().tolist(),
        "trace_Q": float(model.Q.trace()),
        "state_dim": model.state_dim,
        "dead_time": model.dead_time,
        "chosen_stage": model.chosen_stage,
    }
    found = Evaluation.of(model, scored, _joined(smoothed), test, rivals, **own)
    return replace(found, smoothed=smoothed)


def _warmup(y: Tensor) -> Tensor:
    """The first rows, up to the fifth that has an output."""
    observed = (~y.isnan().all(1)).nonzero()[:WARMUP]
    return y[: int(observed[-1]) + 1 if len(observed) else 0]


def _free_run(model: LatentDynamics, dataset: SeriesDataset) -> Prediction:
    assert dataset.test is not None
    runs = []
    for y, *u in zip(*dataset.batch(dataset.test), strict=True):
        known = _warmup(y)
        runs.append(model.simulate(u[0] if u else None, known if len(known) else None, len(y)))
    return _joined(runs)


def _one_step(model: LatentDynamics, dataset: SeriesDataset) -> Tensor:
    assert dataset.test is not None
    each = (model._read(y, u[0] if u else None) for y, *u in zip(*dataset.batch(dataset.test)))
    return torch.cat([follow(model._fitted(), None, rows)[0].mean.cpu() for rows in each])


def _linear_rival(model: LatentDynamics, dataset: SeriesDataset) -> LatentDynamics:
    """A linear system from the same settings. The model keeps only the winner."""
    settings = model.settings()
    settings |= {which: "linear" for which in PARTS if settings[which] != "fixed"}
    y, *u = dataset.batch(dataset.train)
    return LatentDynamics(**settings).fit(y, u[0] if u else None, RIVAL_STEPS, progress=False)


def _joined(parts: Sequence[Prediction]) -> Prediction:
    mean, std = torch.cat([one.mean for one in parts]), torch.cat([one.std for one in parts])
    return Prediction.normal(mean, std)
