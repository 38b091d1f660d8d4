"""Evaluates `LatentDynamics`: training rows are smoothed, and test rows are run free."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchem.core.laws import Normal
from torchem.core.prediction import Layout, Prediction, SmoothedStates
from torchem.latent.model import LatentDynamics
from torchem.latent.settings import PARTS
from torchem.latent.stages import LENGTHS, LINEAR
from torchem.report import scores
from torchem.tables.dataset import SeriesDataset

WARMUP = 5


@dataclass(frozen=True)
class LatentEvaluation(scores.Evaluation):
    #: The dataset without the warm-up outputs, which are given to the model and so not scored.
    scored: SeriesDataset
    #: Of each training sequence.
    smoothed: list[SmoothedStates]


def evaluate(model: LatentDynamics, dataset: SeriesDataset) -> LatentEvaluation:
    smoothed = model.smooth(*dataset.batch(dataset.train))
    train, test, surprise, rivals = _joined(smoothed), None, None, {}
    scored, one_step = dataset, math.nan
    if (rows := dataset.test) is not None:
        y = rows.y.clone()
        for sequence in y.split(dataset.test_lengths):
            sequence[: len(_warmup(sequence))] = math.nan
        scored = replace(dataset, test=rows._replace(y=y))
        test = _free_run(model, dataset)
        surprise = scores.surprise(test, y)
        if not y.isnan().all():
            one_step = math.sqrt(model.score_batch(dataset.batch(rows))["mse"])
            if model.chosen_stage != LINEAR:
                rivals["linear"] = _free_run(_linear_rival(model, dataset), dataset).mean
    metrics = {
        **scores.totals(scored, train, test, rivals),
        "test_rmse_one_step": scores.finite(one_step),
        "R": [scores.finite(variance) for variance in model.R.diagonal().tolist()],
        "trace_Q": scores.finite(float(model.Q.trace())),
        "chosen_stage": model.chosen_stage,
        "iterations": len(model.history),
        "converged": bool(model.converged),
    }
    return LatentEvaluation(metrics, train, test, surprise, rivals, scored, smoothed)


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


def _linear_rival(model: LatentDynamics, dataset: SeriesDataset) -> LatentDynamics:
    """The linear stage again, on all the training rows. The model keeps only the winner."""
    settings = model.settings()
    settings |= {which: "linear" for which in PARTS if settings[which] != "fixed"}
    y, *u = dataset.batch(dataset.train)
    return LatentDynamics(**settings).fit(y, u[0] if u else None, LENGTHS[LINEAR], progress=False)


def _joined(parts: Sequence[Prediction]) -> Prediction:
    mean, std = torch.cat([one.mean for one in parts]), torch.cat([one.std for one in parts])
    return Prediction(Normal(mean, std.square()), Layout(tuple(mean.shape[1:]), mean.dtype))
