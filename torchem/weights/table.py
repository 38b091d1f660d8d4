"""`weight_table`: the posterior of each weight, by name and in the module's own units."""

import numpy as np
import pandas as pd

from torchem.errors import TorchemError
from torchem.numerics.compiling import array
from torchem.numerics.jacobians.flat import trainable
from torchem.weights.forms import FORMS
from torchem.weights.specification import Specification
from torchem.weights.state import State


def weight_table(spec: Specification, state: State, level: float) -> pd.DataFrame:
    from scipy import special  # Slow to import.

    if not 0 < level < 1:
        raise TorchemError(f"level must lie between 0 and 1, not {level!r}.")
    posterior, coordinates = state.fitted, state.units.coordinates
    P = posterior.covariance
    variances = P.diagonal().to(posterior.mean)
    if coordinates is not None:
        if coordinates.marks(coordinates.constants).sum() > 1 and not (
            P.form in FORMS and FORMS[P.form].is_exact
        ):
            raise TorchemError(
                f"covariance={P.form!r} drops correlations between constants, so it cannot give "
                "their standard errors. Give x as one array, and use covariance='full'."
            )
        gains, biases, rows = coordinates.matrix()
        variances = variances * gains.square()
        if len(biases):
            variances[biases] = P.variances(rows).to(variances)
    values, std = array(state.units.own(posterior.mean)), array(variances.clamp(min=0).sqrt())
    # An R that few rows have given is uncertain itself.
    degrees = posterior.fingerprint[0] * state.units.width - len(values)
    is_estimated = degrees > 0 and spec.structure["R"] != "fixed"
    reach = std * special.stdtrit(degrees if is_estimated else np.inf, (1 + level) / 2)
    names = [
        f"{name}[{', '.join(map(str, index))}]" if index else name
        for name, weight in trainable(spec.network).items()
        for index in np.ndindex(weight.shape)
    ]
    columns = {"value": values, "std": std, "lower": values - reach, "upper": values + reach}
    return pd.DataFrame({"name": names, **columns})
