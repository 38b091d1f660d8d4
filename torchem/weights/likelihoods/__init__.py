"""How targets scatter around the network's output. Nothing outside asks which kind it has."""

from collections.abc import Callable
from typing import Any

from torchem.core.arguments import choice
from torchem.errors import TorchemError
from torchem.weights.likelihoods import builtin, custom
from torchem.weights.likelihoods.base import ObservationModel

BY_NAME: dict[str, Callable[[], ObservationModel | custom.Likelihood]] = {
    "gaussian": builtin.Gaussian,
    "student_t": builtin.StudentT,
    "bernoulli": builtin.Bernoulli,
    "categorical": builtin.Categorical,
    "poisson": builtin.Poisson,
    "negative_binomial": builtin.NegativeBinomial,
    "gamma": custom.Gamma,
    "lognormal": custom.LogNormal,
}


def checked(likelihood: Any) -> Any:
    """The argument `likelihood`: a name, or a `Likelihood`."""
    if isinstance(likelihood, custom.Likelihood | ObservationModel):
        return likelihood
    if not isinstance(likelihood, str) and callable(likelihood):
        raise TorchemError(
            f"likelihood must be a name, or an instance of a subclass of torchem.Likelihood, such "
            f"as likelihood=MyLikelihood(); got {likelihood!r}."
        )
    return choice("likelihood", likelihood, BY_NAME)


def made(likelihood: Any) -> ObservationModel | custom.Likelihood:
    """The object that a checked argument stands for."""
    return BY_NAME[likelihood]() if isinstance(likelihood, str) else likelihood


def observation_model(likelihood: Any) -> ObservationModel:
    """The same as the smoother needs it."""
    model = made(checked(likelihood))
    return custom.FromDistribution(model) if isinstance(model, custom.Likelihood) else model
