"""Prefix scans: a recursion over T steps in about 2·log₂T vectorised calls.

With a small state, a Python loop over time would be all overhead.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Elements = tuple[Tensor, ...]
Combine = Callable[[Elements, Elements], Elements]


def scan(elements: Elements, combine: Combine, extend: Combine, kept: int) -> Elements:
    """For every t, the first `kept` parts of elements 0 to t combined.

    `combine(earlier, later)` is associative. `extend` gives the kept parts of the same result from
    just the kept parts of a prefix, which is cheaper.
    """
    count = len(elements[0])
    if count == 1:
        return elements[:kept]
    pairs = combine(_take(elements, slice(0, count - 1, 2)), _take(elements, slice(1, None, 2)))
    odd = scan(pairs, combine, extend, kept)
    result = tuple(torch.empty_like(part) for part in elements[:kept])
    for whole, own, part in zip(result, elements, odd):
        whole[0], whole[1::2] = own[0], part
    if count > 2:
        even = extend(_take(odd, slice((count - 1) // 2)), _take(elements, slice(2, None, 2)))
        for whole, part in zip(result, even, strict=True):
            whole[2::2] = part
    return result


def _take(elements: Elements, rows: slice) -> Elements:
    return tuple(part[rows] for part in elements)
