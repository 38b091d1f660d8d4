"""Users' arrays, data frames and times as checked tensors."""

import inspect
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchem.data import markers
from torchem.data.clock import clock_of
from torchem.data.frames import nearest
from torchem.errors import TorchemError, warn
from torchem.numerics.devices import off_apple

#: The most entries of a sparse matrix, which is filled in.
MOST_DENSE = 400_000_000


class InputsError(TorchemError):
    """A network cannot take its inputs."""


def column_names(values: Any) -> list[str] | None:
    return [*map(str, values.columns)] if hasattr(values, "iloc") and values.ndim == 2 else None


def by_name(values: Any, names: Sequence[str]) -> Any:
    """A frame's columns, or the entries of a labelled row, in this order if it has them all."""
    keys = values.keys() if hasattr(values, "keys") else getattr(values, "columns", ())
    by_text = {str(key): key for key in keys}
    if not names or not {*names} <= {*by_text}:
        return values
    chosen = [by_text[name] for name in names]
    if hasattr(values, "columns"):
        return values.select(chosen) if hasattr(values, "select") else values[chosen]
    return [values[key] for key in chosen]


def as_tensor(values: Any, what: str) -> Tensor:
    """Integers stay integers, and masked entries become NaN. The result can become float64."""
    tensor = values.detach().to_dense() if isinstance(values, Tensor) else _from_numpy(values, what)
    tensor = off_apple(tensor)
    if tensor.is_complex():
        raise TorchemError(f"{what} is complex; give the real and imaginary parts as columns.")
    tensor = tensor if tensor.ndim else tensor[None]  # A lone number is one row.
    if tensor.numel() == 0:
        raise TorchemError(f"{what} is empty or has no rows: its shape is {tuple(tensor.shape)}.")
    return tensor


def as_array(values: Any, dtype: Any = None) -> np.ndarray:
    """Of anything, tensors on any device and lists of them included."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = values.float() if values.dtype == torch.bfloat16 else values
    elif isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        values = [as_array(row) for row in values]
    return np.asarray(values, dtype)


def _from_numpy(values: Any, what: str) -> Tensor:
    if hasattr(values, "toarray"):
        if math.prod(values.shape) > MOST_DENSE:
            raise TorchemError(
                f"{what} is sparse with shape {values.shape}, too large to hold in full. Keep "
                "fewer columns first, such as by scikit-learn's TruncatedSVD."
            )
        values = values.toarray()
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
        array = as_array(values)
        if array.dtype.kind == "O" and hasattr(values, "to_numpy"):
            array = values.to_numpy(na_value=np.nan, dtype=object)
        if array.dtype.kind in "mM":
            raise TypeError("dates go in `times`")
        if array.dtype.kind not in "fibc":
            array = array.astype(np.int64 if array.dtype.kind == "u" else np.float64)
    except (TypeError, ValueError) as error:
        raise TorchemError(
            f"{what} must be an array of numbers. {_cause(values, error)}"
        ) from error
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def _cause(values: Any, error: Exception) -> str:
    kinds = values.dtypes.items() if column_names(values) else ()
    if others := [name for name, kind in kinds if kind.kind not in "fiub"]:
        return f"Column {others[0]!r} is not: drop it or encode it."
    cells = values.tolist() if hasattr(values, "tolist") else values
    if any(isinstance(cell, str) for cell in tree_leaves(cells)):
        return "It holds text. Labels need likelihood='bernoulli' or 'categorical'."
    return f"It is ragged or holds other things: {error}"


def refuse(bad: Tensor, values: Tensor, what: str, cure: str, names: list[str] | None) -> None:
    """Raise for the first entry marked bad, naming its row and column."""
    if not bad.any():
        return
    row, column = bad.reshape(len(bad), -1).nonzero()[0].tolist()
    value = values.reshape(len(bad), -1)[row, column].item()
    label = f"{column} ({names[column]!r})" if names else column
    raise TorchemError(f"{what} has {value} at row {row}, column {label}. {cure}")


def is_surely_finite(values: Tensor) -> bool:
    """A quick test, which may also fail for values that are merely huge."""
    return math.isfinite(values.item() if values.numel() == 1 else values.sum().item())


def refuse_markers(values: Any, what: str) -> None:
    """In a vector or in the columns of a matrix. Images and the like have no such columns.

    A filter that discounts wild rows needs no such check, and must not stop for them.
    """
    if not isinstance(values, Tensor) or values.ndim > 2 or not values.dtype.is_signed:
        return
    if values.shape[0] == 1 and markers.MARKERS.isdisjoint(values.flatten().tolist()):
        return  # The search below would take a fifth of one row's prediction.
    columns = values.reshape(len(values), values[0].numel())
    if not columns.is_floating_point() and columns.shape[1] > 1:
        columns = columns.clamp(max=0)  # They may be tokens, of which 999 is one.
    known = columns.nan_to_num(0, 0, 0)
    for at, ends in enumerate(zip(known.amin(0).tolist(), known.amax(0).tolist(), strict=True)):
        if markers.MARKERS.isdisjoint(ends):
            continue
        column = as_array(columns[:, at], float)
        if (row := markers.marker_in(column)) is not None:
            message = markers.marker_message(column[row], "put NaN in its place")
            raise TorchemError(f"Column {at} of {what}: {message}")


def as_inputs(values: Any, what: str = "x", gaps: bool = False) -> Tensor:
    x = as_tensor(values, what)
    if is_surely_finite(x):
        return x
    cure = "Inputs must be finite: drop the row or fill the value."
    cure = "Mark a missing input with NaN." if gaps else cure
    refuse(x.isinf() if gaps else ~x.isfinite(), x, what, cure, column_names(values))
    return x


def as_weights(values: Any, rows: int) -> Tensor | None:
    if values is None:
        return None
    weights = as_tensor(values, "sample_weight").double()
    if weights.shape not in ((rows,), (rows, 1)) and np.ndim(values):
        raise TorchemError(
            f"sample_weight has shape {tuple(weights.shape)}; give one for each of {rows} rows."
        )
    cure = "A weight must be a finite number of at least 0."
    refuse(~(weights.isfinite() & (weights >= 0)), weights, "sample_weight", cure, None)
    return weights.flatten().expand(rows)


def as_targets(values: Any, rows: int | None = None, what: str = "y") -> Tensor:
    y = as_tensor(values, what)
    if rows is not None and y.shape[0] != rows:
        raise TorchemError(f"{what} has {len(y)} rows, but the inputs have {rows}.")
    if not is_surely_finite(y):
        refuse(y.isinf(), y, what, "Mark a missing target with NaN.", column_names(values))
    return y


def as_times(values: Any, rows: int) -> Tensor | None:
    """Numbers as they are; dates as days since 1970, and durations as days."""
    if values is None:
        return None
    if not isinstance(values, Tensor):
        values = clock_of(values).days.reshape(np.shape(values))
    times = as_tensor(values, "times").double()
    if times.shape not in ((rows,), (rows, 1)):
        raise TorchemError(
            f"times has shape {tuple(times.shape)}; give one for each of {rows} rows."
        )
    refuse(~times.isfinite(), times, "times", "Every row needs a time.", None)
    return times.flatten()


def kind_of_times(values: Any) -> str | None:
    if values is None:
        return None
    dated = not isinstance(values, Tensor) and clock_of(values).has_dates
    return "dates" if dated else "numbers"


def given_values(
    values: Mapping[str, Any], names: Collection[str], owner: type | None = None
) -> dict[str, Tensor]:
    """The starting values that are not None. An unknown name may be meant for `owner` itself."""
    known = [*names, *([*inspect.signature(owner).parameters][:-1] if owner else [])]
    if wrong := [name for name in values if name not in known]:
        raise TorchemError(
            f"A parameter must be one of {', '.join(known)}, not {wrong[0]!r}."
            f"{nearest(wrong[0], known)}"
        )
    return {name: as_parameter(name, value) for name, value in values.items() if value is not None}


def as_parameter(name: str, value: Any) -> Tensor:
    try:
        tensor = torch.tensor(as_array(value, np.float64).copy(), device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TorchemError(f"{name} must be a number, a vector or a matrix: {error}") from error
    if not tensor.isfinite().all():
        raise TorchemError(f"{name} must be finite.")
    return tensor


def check_covariance(name: str, value: Tensor) -> None:
    if value.ndim == 2 and not torch.allclose(value, value.T):
        raise TorchemError(f"{name} must be symmetric.")
    spectrum = value if value.ndim == 1 else torch.linalg.eigvalsh(value)
    if name == "Q" and spectrum.min() < -1e-12 * spectrum.max().abs():
        raise TorchemError("Q must not be negative.")
    if name != "Q" and spectrum.min() <= 0:
        raise TorchemError(f"{name} must be positive.")


def check_observed(y: Tensor, what: str = "y") -> None:
    """Of training targets: each column needs a value, and a marker would be learned as one."""
    refuse_markers(y, what)
    empty = y.reshape(len(y), -1).isnan().all(0).nonzero()
    if len(empty):
        raise TorchemError(f"Column {int(empty[0])} of {what} has no observed value to learn from.")


def check_finite_run(steps: Tensor) -> None:
    if not (sound := steps.isfinite()).all():
        raise TorchemError(
            f"The learned dynamics are unstable and overflow after {int((~sound).nonzero()[0, 0])} "
            "steps. Ask for fewer."
        )


def warn_if_few(values: int) -> None:
    if values < 8:
        warn(
            f"With only {values} observed values the noise cannot be told from the signal, so the "
            "intervals may be far too narrow."
        )
