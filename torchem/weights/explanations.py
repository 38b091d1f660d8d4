"""Which inputs matter, and what each does to the prediction. The report asks here too."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchem.core.arguments import choice
from torchem.data.schema import Schema
from torchem.errors import TorchemError
from torchem.weights.abstract import AbstractWeights
from torchem.weights.profile import Profile

#: The values at which a number is tried.
POINTS = 60
_ROWS = 512


class Explainer:
    """`names` are those of the encoded columns. Without a profile, it has only relevances."""

    def __init__(
        self,
        model: AbstractWeights,
        profile: Profile | None,
        names: Sequence[str],
        schema: Schema | None,
    ) -> None:
        self._model, self._known, self._names, self._schema = model, profile, names, schema
        sources = [name for name, _ in self._schema.encoded] if self._schema else []
        #: The encoded columns of each input. A category has one for each of its words.
        self.columns: dict[str, list[int]] = {}
        for at, name in enumerate([*sources, *self._names[len(sources) :]]):
            self.columns.setdefault(name, []).append(at)

    @property
    def _profile(self) -> Profile:
        if self._known is None or len(self._known.typical) != len(self._names):
            raise TorchemError(
                "This needs a model whose inputs are a table's columns, and rows that show their "
                "ranges: those of a fit() by this release, or in effect(name, x) your own."
            )
        return self._known

    def varies(self, name: str) -> bool:
        low, high = self._profile.bounds[:, self.columns[name]]
        return bool((high > low).any())

    def importance(self) -> pd.DataFrame:
        try:
            relevance = self._model.input_relevance.reshape(-1, len(self._names)).sum(0)
            # They are shares of a standard deviation, so a category's words add up in squares.
            sizes = [float(relevance[columns].norm()) for columns in self.columns.values()]
        except TorchemError:
            sizes = self._total_effects()
        shares = pd.Series(sizes, pd.Index([*self.columns], name="input"), name="importance")
        shares = (shares / shares.sum()).fillna(1 / len(shares))
        return shares.sort_values(ascending=False, kind="stable").to_frame()

    def _total_effects(self) -> list[float]:
        """√E[(f(x) − f(x with one input drawn anew))²], as in Sobol's total index (Jansen 1999)."""
        random = torch.Generator().manual_seed(0)
        rows, others = self._made_up_rows(random), self._made_up_rows(random)
        before, effects = self._model.predict(rows).mean, []
        for columns in self.columns.values():
            changed = rows.clone()
            changed[:, columns] = others[:, columns]
            effects.append(float((self._model.predict(changed).mean - before).norm()))
        return effects

    def _made_up_rows(self, random: torch.Generator) -> Tensor:
        """With independent inputs, each of about its own distribution."""
        _, (low, high), means, stds, is_two_valued = self._profile
        uniforms = torch.rand(_ROWS, len(means), generator=random, dtype=means.dtype, device="cpu")
        rows = (means + stds * torch.special.ndtri(uniforms)).clamp(low, high)
        rows = rows.where(~is_two_valued, high.where(uniforms * (high - low) < means - low, low))
        for name in filter(self._words, self.columns):
            columns = self.columns[name]
            words = (means[columns] + 1e-12).multinomial(_ROWS, True, generator=random)
            rows[:, columns] = one_hot(words, len(columns)).to(rows)
        return rows

    def effect(self, name: str, output: int, level: float) -> pd.DataFrame:
        name = choice("The input", str(name), [*self.columns])
        shown, values = self._tried(name)
        rows = self._profile.typical.repeat(len(values), 1)
        rows[:, self.columns[name]] = values
        prediction = self._model.predict(rows)
        parts = zip(
            ("mean", "lower", "upper"), (prediction.mean, *prediction.interval(level)), strict=True
        )
        columns = {
            key: part.reshape(len(values), -1)[:, output].cpu().numpy() for key, part in parts
        }
        return pd.DataFrame({"value": shown} | columns)

    def commonest(self, name: str, count: int) -> list[int]:
        """The places of that many of an input's words."""
        return (
            self._profile.means[self.columns[name]]
            .argsort(descending=True, stable=True)[:count]
            .sort()
            .values.tolist()
        )

    def _words(self, name: str) -> list[str]:
        return self._schema.categories.get(name, []) if self._schema else []

    def _tried(self, name: str) -> tuple[Any, Tensor]:
        """Every word, both of two values, or a grid: as the user knows them, and encoded."""
        if words := self._words(name):
            return words, torch.eye(len(words), dtype=torch.float64, device="cpu")
        (column,), profile = self.columns[name], self._profile
        values = profile.bounds[:, column].nan_to_num(0, 0, 0).unique()
        if not profile.is_two_valued[column]:
            values = torch.linspace(*values.tolist(), POINTS, dtype=torch.float64, device="cpu")  # type: ignore[call-overload]
        is_dated = self._schema is not None and name in self._schema.dated_inputs
        return pd.to_datetime(values.numpy(), unit="D").round(
            "s"
        ) if is_dated else values.numpy(), values[:, None]
