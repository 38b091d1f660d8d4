"""Isolated readings in a training track, which would otherwise take a class of their own."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.data.sequences import Sequences
from torchem.errors import TorchemError, warn

#: An outlier is this many large steps away from the median of its nearest rows.
OUTLIER_STEPS, NEAREST = 4.0, 3
#: A large step is this quantile of all, or this one in size among those within a few rows.
QUANTILE, RANK, AROUND = 0.98, 5, 10


def without_outliers(rows: Sequences) -> Sequences:
    """With a lone outlier as a missing value: one row shows no class, but would take one."""
    steps = (
        rows.y.diff(dim=0, prepend=rows.y[:1]).abs().masked_fill(rows.firsts[:, None], torch.nan)
    )
    usual = steps[:: len(steps) // 10**6 + 1].nanquantile(QUANTILE, 0)
    outliers = torch.cat([_is_outlier(rows.y[span], steps[span], usual) for span in rows.spans])
    if not outliers.any():
        return rows
    row, column = outliers.nonzero()[0].tolist()
    sequence = f" of sequence {int(rows.firsts[: row + 1].sum()) - 1}" * (len(rows.lengths) > 1)
    first = f"{float(rows.y[row, column]):g}, at row {int(rows.positions[row])}{sequence}"
    if (count := int(outliers.any(1).sum())) > 1:
        raise TorchemError(
            f"{count:,} isolated readings lie far from their neighbours, such as {first}. If they "
            "are errors, mark them as missing. If they are a class of their own, give labels to "
            "some of them and to some other rows."
        )
    warn(f"One reading lies far from all its neighbours, and is taken as missing: {first}.")
    return replace(rows, y=rows.y.masked_fill(outliers, torch.nan))


def _is_outlier(z: Tensor, steps: Tensor, usual: Tensor) -> Tensor:
    def windows(values: Tensor, reach: int) -> Tensor:
        return pad(values, (0, 0, reach, reach), value=torch.nan).unfold(0, 2 * reach + 1, 1)

    local = windows(steps, AROUND).nan_to_num().topk(RANK).values[..., -1]
    far = (z - windows(z, NEAREST).nanmedian(2).values).abs() > OUTLIER_STEPS * local.maximum(usual)
    return far & (usual > 0)
