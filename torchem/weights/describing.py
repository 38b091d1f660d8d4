"""The calls that tell what a model of a table has learned."""

from typing import Any

import pandas as pd

from torchem.core.arguments import suggesting
from torchem.core.prediction import Prediction
from torchem.data import given
from torchem.data.arrays import as_inputs
from torchem.data.dataset import Dataset
from torchem.data.frames import placeholders
from torchem.data.schema import Schema
from torchem.errors import TorchemError, listed
from torchem.family.model import EMModel
from torchem.weights.explanations import Explainer
from torchem.weights.profile import Profile


@suggesting
class DescribingCalls(EMModel):
    def importance(self: Any) -> pd.DataFrame:
        """Each input's share in moving the predictions. They sum to one.

        Returns:
            A frame with the column `importance`, the largest first. Its index holds your columns'
            names, and a category counts as one input.
        """
        return self._explainer().importance()

    def effect(
        self: Any, name: str, x: Any = None, *, of: Any = None, level: float = 0.95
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
        layout = self._fitted().units.layout
        is_exclusive = layout.labels is not None and layout.labels.exclusive
        names = (
            layout.labels.classes
            if is_exclusive
            else self.schema.targets
            if self.schema
            else [*range(self._fitted().units.width)]
        )
        if of is not None and of not in names:
            raise TorchemError(f"of must be one of {listed(names)}, not {of!r}.")
        output = -is_exclusive if of is None else [*names].index(of)
        return self._explainer(x).effect(name, output, level)

    def _explainer(self: Any, x: Any = None) -> Explainer:
        state = self._fitted()
        if given.takes(self.schema, x):
            x = given.table_rows(self.schema, x, None, None).alone().rows.x
        profile = state.profile if x is None else Profile.of(as_inputs(x, gaps=self._takes_gaps))
        names = self.schema.features if self.schema else []
        if len(names) != (width := (state.units.input_shape or (0,))[-1]):
            return Explainer(self, profile, placeholders(width), None)
        return Explainer(self, profile, names, self.schema)

    def _picture(self: Any, *data: Any) -> Any:
        """The first figure that the report would show for these rows."""
        from torchem.report import fit, surfaces  # matplotlib is slow to import.
        from torchem.report.canvas import spread_rows

        x, y, times, *_ = *data, None, None
        rows = self._alone(x, y, times, None)[0]
        state, schema = self._fitted(), self.schema
        is_series = rows.times is not None or (not self._reads_batches and self.trace_Q > 0)
        rows = rows.in_time_order()[0] if is_series else rows.take(spread_rows(len(rows.y)))
        smooths = is_series and not self._reads_batches
        found = self._smooth(rows) if smooths else self._predict(rows.x, None)
        x = rows.x[:, None] if rows.x.ndim == 1 else rows.x
        rows = rows._replace(x=x, y=rows.y.reshape(len(x), -1).double())
        labels = state.units.layout.labels
        if schema is None:
            targets = 1 if labels and labels.exclusive else rows.y.shape[1]
            schema = Schema(placeholders(x.shape[-1]), placeholders(targets, "y"), classes=labels)
        names = schema.features, schema.outputs
        dataset = Dataset("", rows, None, *names, is_series, state.clock == "dates", labels)
        found = Prediction(found._predictive, found._layout._replace(shape=rows.y.shape[1:]))
        return (
            fit.draw(self, dataset, found, None)
            or surfaces.draw_boundary(self, dataset)
            or surfaces.draw_roc(dataset, found, None)
        )

    def _facts(self: Any) -> dict[str, str]:
        facts = super()._facts()
        if not self._has_started:
            return facts
        members = getattr(self, "members", [self])
        facts |= {"Members": str(len(members))} if len(members) > 1 else {}
        facts["Weights"] = f"{sum(len(one._posterior.mean) for one in members):,}"
        facts |= {"Likelihood": self._observation_model.name, "Covariance": self.chosen_covariance}
        if self._observation_model.is_additive:
            facts["Noise (standard deviation)"] = ", ".join(
                f"{std:.3g}" for std in self.R.diagonal().sqrt().tolist()[:8]
            )
        facts["Drift (trace of Q)"] = f"{self.trace_Q:.3g}"
        if (
            len(self._fitted().units.input_shape) == 1
            and members[0]._posterior.relevance is not None
        ):
            shares = self.importance().importance[:5]
            facts["Main inputs"] = ", ".join(
                f"{name} ({share:.0%})" for name, share in shares.items()
            )
        return facts
