"""The calls that tell what a model of a table has learned."""

from typing import Any

import pandas as pd

from torchem.core.arguments import suggesting
from torchem.core.prediction import Prediction
from torchem.data.dataset import Dataset, spread_rows
from torchem.data.frames import placeholders
from torchem.data.rows import Batch
from torchem.data.schema import Schema
from torchem.errors import TorchemError, listed
from torchem.weights.abstract import AbstractWeights
from torchem.weights.explanations import Explainer
from torchem.weights.profile import Profile


@suggesting
class DescribingCalls(AbstractWeights):
    def importance(self) -> pd.DataFrame:
        """Each input's share in moving the predictions. They sum to one.

        Returns:
            A frame with the column `importance`, the largest first. Its index holds your columns'
            names, and a category counts as one input.
        """
        return self._explainer().importance()

    def effect(
        self, name: str, x: Any = None, *, of: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The prediction as one input moves, while the others stay as in a typical row.

        Args:
            name: The input, as `importance` calls it.
            x: Rows that give the typical one and the input's range. By default, those of the fit.
            of: The target's name, or the class. By default the first target, or the last class.
            level: The probability of the interval.

        Returns:
            A frame with the columns `value`, `mean`, `lower` and `upper`: a row for each word of a
            category, or for each of 60 numbers.
        """
        units = self._fitted().units
        labels = units.layout.labels
        names: list[Any] = self.schema.targets if self.schema else [*range(units.width)]
        output = 0
        if labels and labels.exclusive:
            names, output = labels.classes, -1
        if of is not None and of not in names:
            raise TorchemError(f"of must be one of {listed(names)}, not {of!r}.")
        return self._explainer(x).effect(name, output if of is None else names.index(of), level)

    def _explainer(self, x: Any = None) -> Explainer:
        state = self._fitted()
        profile = state.profile
        if x is not None:
            profile = Profile.of(self._reader.whole(Batch(x)).alone().rows.x)
        names = self.schema.features if self.schema else []
        if len(names) != (width := (state.units.input_shape or (0,))[-1]):
            return Explainer(self, profile, placeholders(width), None)
        return Explainer(self, profile, names, self.schema)

    def _picture(self, *data: Any) -> Any:
        """The first figure that the report would show for these rows."""
        from torchem.report import fit, surfaces  # matplotlib is slow to import.

        rows = self._alone(Batch(*data[:3]))[0]
        state, schema = self._fitted(), self.schema
        is_series = rows.times is not None or (not self._reads_batches and self.trace_Q > 0)
        rows = rows.in_time_order()[0] if is_series else rows.take(spread_rows(len(rows.y)))
        smooths = is_series and not self._reads_batches
        prediction = self._smooth(rows) if smooths else self._predict(rows.x, None)
        x = rows.x[:, None] if rows.x.ndim == 1 else rows.x
        rows = rows._replace(x=x, y=rows.y.reshape(len(x), -1).double())
        labels = state.units.layout.labels
        if schema is None:
            targets = 1 if labels and labels.exclusive else rows.y.shape[1]
            schema = Schema(placeholders(x.shape[-1]), placeholders(targets, "y"), classes=labels)
        names = schema.features, schema.outputs
        dataset = Dataset("", rows, None, *names, is_series, state.clock == "dates", labels)
        prediction = Prediction(
            prediction._predictive, prediction._layout._replace(shape=rows.y.shape[1:])
        )
        return (
            fit.draw(self, dataset, prediction, None)
            or surfaces.draw_boundary(self, dataset)
            or surfaces.draw_roc(dataset, prediction, None)
        )

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        if not self._has_started:
            return facts
        states = self._states
        facts |= {"Members": str(len(states))} if len(states) > 1 else {}
        facts["Weights"] = f"{sum(len(state.fitted.mean) for state in states):,}"
        facts |= {"Likelihood": self._observation_model.name, "Covariance": self.chosen_covariance}
        if self._observation_model.is_additive:
            facts["Noise (standard deviation)"] = ", ".join(
                f"{std:.3g}" for std in self.R.diagonal().sqrt().tolist()[:8]
            )
        facts["Drift (trace of Q)"] = f"{self.trace_Q:.3g}"
        if len(states[0].units.input_shape) == 1 and states[0].fitted.relevance is not None:
            shares = self.importance().importance[:5]
            facts["Main inputs"] = ", ".join(
                f"{name} ({share:.0%})" for name, share in shares.items()
            )
        return facts
