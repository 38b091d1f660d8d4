"""The checked track that a fit works on, and the state that the fit leaves behind."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchem.data.arrays import check_observed, warn_if_few
from torchem.data.gaps import clock_in_index
from torchem.data.labels import Label, Labels, distinct_labels
from torchem.data.panel import SeriesRows
from torchem.data.sequences import Format, Sequences
from torchem.errors import TorchemError, listed, warn
from torchem.numerics.statistics import Scaling
from torchem.switching.e_step import is_exact
from torchem.switching.outliers import without_outliers
from torchem.switching.selection import Score, compared
from torchem.switching.settings import Plan
from torchem.switching.start import start
from torchem.switching.track import Parameters, Track


@dataclass
class Run:
    """What an unfinished fit needs to resume."""

    #: The least variance of a step.
    floor: Tensor
    #: Identifies the training rows.
    fingerprint: list[float]
    #: The last parameters whose E-step was finite.
    sound: Parameters


@dataclass
class State:
    """All that a model saves."""

    parameters: Parameters
    format: Format
    scaling: Scaling
    class_names: list[Label] | None
    run: Run | None
    #: The numbers of classes and the orders that were tried, if either was left to the fit.
    scores: list[Score] = field(default_factory=list)


MOST_STORED_BYTES = 4e9


def training_track(plan: Plan, rows: Sequences, has_labels: bool, device: torch.device) -> Track:
    if not has_labels and not callable(plan.noise):
        rows = without_outliers(rows)
    rows, columns = rows.in_standard_order().to(device), rows.y.shape[1]
    dim = plan.dim or columns
    if columns % dim:
        raise TorchemError(f"z has {columns} columns, which is no multiple of dim={dim}.")
    track = Track.of(rows, dim, plan.order)
    check_observed(track.x, "z")
    enough = track.usable if plan.inference == "exact" else track.modelled
    if enough.sum() < 3:
        raise TorchemError(
            f"With order {plan.order}, z needs at least 3 rows that follow {plan.order} others "
            "in their sequence, and inference='exact' needs them without gaps."
        )
    warn_if_few(track.observed_count)
    _check_memory(plan, track)
    return track


def first_state(plan: Plan, track: Track, layout: Format, names: list[Label] | None) -> State:
    """At the best start, with any count that is "auto" chosen."""
    classes = len(names) if names else plan.asked_classes
    order, scores = plan.order, []
    if classes is None or plan.asked_order is None:
        scores = compared(plan, track, classes, None if plan.asked_order is None else order)
        classes, order, *_ = next(score for score in scores if score.chosen)
    first = start(plan.with_size(classes, order), replace(track, order=order))
    run = Run(first.floor, track.rows.fingerprint(), first.parameters)
    return State(first.parameters, layout, track.scaling, names, run, scores)


def labelled(
    sequences: list[SeriesRows], pairs: list[tuple[Any, ...]], classes: int | None
) -> tuple[list[SeriesRows], list[Label] | None]:
    """With the labels as their inputs, and the labels that the classes stand for.

    `pairs` has each sequence's z and labels as given. Without a number of classes, they give it.
    """
    each = [labels for _, labels in pairs if labels is not None]
    if not each:
        return sequences, None
    lengths = [len(rows.y) for rows in sequences]
    if [*map(len, each)] != lengths:
        raise TorchemError(f"Give one label for each row: z has {lengths} rows.")
    sequences = [rows._replace(clock=clock_in_index(*pair)) for rows, pair in zip(sequences, pairs)]
    cells = [
        cell
        for sequence in each
        for cell in (sequence.tolist() if hasattr(sequence, "tolist") else sequence)
    ]
    if not (seen := distinct_labels(cells)):
        warn("No training row has a label, so the classes are found without any.")
        return sequences, None
    count = classes or len(seen)
    if count < 2:
        raise TorchemError(f"Labels need two classes or more, and these are {listed(seen)}.")
    if len(seen) != count and not all(label in range(count) for label in seen):
        raise TorchemError(
            f"The labels are {listed(seen)}, but classes={classes}. With "
            "classes='auto' there is one class for each."
        )
    coding = Labels.of(cells, count, True, None)
    parts = np.split(coding.encode(cells).numpy(), np.cumsum(lengths)[:-1])
    return [rows._replace(x=x) for rows, x in zip(sequences, parts)], coding.classes


def _check_memory(plan: Plan, track: Track) -> None:
    size = track.dim * max(1, track.order)
    whole = callable(plan.noise) or plan.inference == "ancestry"
    numbers = plan.particles * ((size + 3) if whole else size**2 / 8)
    needed = 8 * numbers * max(track.rows.lengths)
    if not is_exact(plan, track) and needed > MOST_STORED_BYTES:
        raise TorchemError(
            f"{plan.particles:,} particles on {max(track.rows.lengths):,} rows need about "
            f"{needed / 1e9:.0f} GB. Use fewer particles, or cut z into several sequences."
        )
