"""`export`: what `predict` computes, recorded as a module that needs only torch."""

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchem.core.plain import Plain
from torchem.data.schema import Schema
from torchem.data.trees import Inputs, mapped, tensors_of
from torchem.errors import TorchemError
from torchem.numerics.exporting.recording import for_any_rows, recorded
from torchem.weights.joint.predictor import Predictor

#: An input this many times its range from zero, such as a date, loses too much in float32.
_FAR = 20


def export(predictor: Predictor, example: Inputs) -> nn.Module:
    """For rows shaped like those of `example`."""
    layout = predictor.units.layout
    parts, tree = tree_flatten(mapped(lambda part: _single(part[:1]), example))

    def outputs(*row: Tensor) -> list[Tensor]:
        moments = predictor.moments(tree_unflatten(row, tree), None, tracks=True)
        return [part.f for filters in moments for part in filters]

    def predicted(*row: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        x = tree_unflatten(row, tree)
        predictive = predictor.predictive(x, predictor.moments(x, None, tracks=True))
        if layout.labels is None:
            return layout.shown(predictive.mean.detach()), layout.shown(
                predictive.variance.detach().sqrt()
            )
        probs = predictive.mean.detach()
        probs = probs if layout.labels.exclusive else torch.stack([1 - probs, probs], -1).squeeze(1)
        return probs.to(layout.dtype)

    with torch.enable_grad():
        predicted(*parts)  # Whatever is set up at a first call must not be recorded.
        try:
            recorded(outputs, parts, branches=False)
            return for_any_rows(predicted, parts)
        except RuntimeError as error:
            raise TorchemError(
                "The model cannot be exported. Its forward() must take the same steps for every "
                f"row, with torch.where in place of an if. {str(error).splitlines()[0]}"
            ) from error


def _single(part: Tensor) -> Tensor:
    """Recorded from float32, the module converts whatever it is given."""
    return part.float() if part.is_floating_point() else part


def encoding(schema: Schema | None, predictor: Predictor, example: Inputs, gaps: bool) -> Plain:
    """All that it takes to make the module's inputs and to read its outputs, as plain values."""
    labels, bounds = predictor.units.layout.labels, predictor.members[0].state.bounds
    dtype = "float32" if tensors_of(example)[0].is_floating_point() else "int64"
    if dtype == "float32" and bounds is not None:
        width = bounds.diff(dim=0)[0]
        dtype = "float64" if ((bounds.abs().amax(0) > _FAR * width) & (width > 0)).any() else dtype
    described: Plain = {
        "shape": [*tensors_of(example)[0].shape[1:]],
        "dtype": dtype,
        "takes_nan": gaps,
        "outputs": ["mean", "std"] if labels is None else ["probabilities"],
        "classes": labels and [*labels.classes],
    }
    if schema is None:
        return described
    inputs: list[Plain] = []
    for name in schema.inputs:
        if name in schema.categories:
            inputs += [
                {"column": name, "kind": "one_hot", "word": word}
                for word in schema.categories[name]
            ]
        elif name in schema.dated_inputs:
            inputs.append({"column": name, "kind": "days_since_1970"})
        else:
            inputs.append({"column": name, "kind": "number", "unit": schema.units.get(name)})
    lags = range(1, schema.lags + 1)
    inputs += [
        {"column": name, "kind": "lag", "lag": lag} for lag in lags for name in schema.outputs
    ]
    return described | {
        "targets": [*schema.targets],
        "inputs": inputs or [{"column": None, "kind": "zero"}],
    }
