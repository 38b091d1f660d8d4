"""The checked track that a fit works on."""

from dataclasses import replace
from typing import Any

import torch

from torchem.core.arrays import check_observed, warn_if_few
from torchem.core.labels import Label, Labels, distinct_labels
from torchem.core.sequences import Format, Sequences, each_of
from torchem.errors import TorchemError, listed, warn
from torchem.switching.e_step import is_exact
from torchem.switching.settings import Plan
from torchem.switching.track import Track
from torchem.switching.wild import without_wild

MOST_STORED_BYTES = 4e9


def training_track(
    plan: Plan, z: Any, labels: Any, classes: int | None, device: torch.device | None
) -> tuple[Track, Format, list[Label] | None]:
    """With how z was laid out, and the labels that the classes stand for.

    Without a number of classes, any labels give it.
    """
    layout = Format.of(z, name="z")
    rows, names = _labelled(layout.read(z), labels, classes)
    if names is None and not callable(plan.noise):
        rows = without_wild(rows)
    rows = rows.in_standard_order().to(device or rows.y.device)
    dim = plan.dim or layout.outputs
    if layout.outputs % dim:
        raise TorchemError(f"z has {layout.outputs} columns, which is no multiple of dim={dim}.")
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
    return track, layout, names


def _labelled(
    rows: Sequences, labels: Any, classes: int | None
) -> tuple[Sequences, list[Label] | None]:
    if labels is None:
        return rows, None
    each = list(labels) if len(rows.lengths) > 1 else each_of(labels)
    if [len(one) for one in each] != rows.lengths:
        raise TorchemError(f"Give one label for each row: z has {rows.lengths} rows.")
    cells = [cell for one in each for cell in (one.tolist() if hasattr(one, "tolist") else one)]
    if not (seen := distinct_labels(cells)):
        warn("No training row has a label, so the classes are found without any.")
        return rows, None
    count = classes or len(seen)
    if count < 2:
        raise TorchemError(f"Labels need two classes or more, and these are {listed(seen)}.")
    if len(seen) != count and not all(label in range(count) for label in seen):
        raise TorchemError(
            f"The labels are {listed(seen)}, but classes={classes}. With "
            "classes='auto' there is one class for each."
        )
    found = Labels.of(cells, count, True, None)
    return replace(rows, u=found.encode(cells).to(rows.y)), found.classes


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
