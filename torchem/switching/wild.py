"""Wild readings, of which one could own a class."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.core.sequences import Sequences
from torchem.errors import warn

#: A wild reading is this many large steps away from the median of its nearest rows.
STEPS, NEAREST = 4.0, 3
#: A large step is this quantile of all, or this one in size among those within a few rows.
QUANTILE, RANK, AROUND = 0.98, 5, 10


def without_wild(rows: Sequences) -> Sequences:
    """With a warning, as missing values."""
    steps = (
        rows.y.diff(dim=0, prepend=rows.y[:1]).abs().masked_fill(rows.firsts[:, None], torch.nan)
    )
    usual = steps[:: len(steps) // 10**6 + 1].nanquantile(QUANTILE, 0)
    wild = torch.cat([_wild(rows.y[span], steps[span], usual) for span in rows.spans])
    if not wild.any():
        return rows
    row, column = wild.nonzero()[0].tolist()
    sequence = f" of sequence {int(rows.firsts[: row + 1].sum()) - 1}" * (len(rows.lengths) > 1)
    warn(
        f"Wild readings ({int(wild.sum())}) were left out of the fit. The first is "
        f"{float(rows.y[row, column]):g}, at row {int(rows.positions[row])}{sequence}."
    )
    return replace(rows, y=rows.y.masked_fill(wild, torch.nan))


def _wild(z: Tensor, steps: Tensor, usual: Tensor) -> Tensor:
    def windows(values: Tensor, reach: int) -> Tensor:
        return pad(values, (0, 0, reach, reach), value=torch.nan).unfold(0, 2 * reach + 1, 1)

    local = windows(steps, AROUND).nan_to_num().topk(RANK).values[..., -1]
    far = (z - windows(z, NEAREST).nanmedian(2).values).abs() > STEPS * local.maximum(usual)
    return far & (usual > 0)
