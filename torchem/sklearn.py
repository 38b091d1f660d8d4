"""`EMRegressor` and `EMClassifier`: torchem as scikit-learn estimators."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchem.core.arguments import suggesting
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL
from torchem.core.prediction import Prediction
from torchem.data import given
from torchem.data.arrays import as_array
from torchem.data.frames import is_frame, is_named
from torchem.networks import MLP
from torchem.numerics.jacobians.copying import copied
from torchem.weights.committee.model import AnyWeights, Committee, weight_model

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError(
        "torchem.sklearn needs scikit-learn 1.6 or later: pip install '.[sklearn]' in the checkout."
    ) from error

__all__ = ["EMClassifier", "EMRegressor"]

# Networks draw their first weights from torch's one global generator.
_SEEDING = threading.Lock()


@suggesting
class _Estimator(BaseEstimator):
    """After `fit`, `model_` is the trained torchem model.

    Args:
        network: A module to copy and train. By default the automatic committee builds its own.
        hidden, activation: Those of an `MLP`, which is then trained in its place.
        method, likelihood, covariance, noise, drift: As for `StateSpaceModel`.
        members: How many copies of the network predict together.
        max_iter, tol: As for `StateSpaceModel.fit`.
        random_state: The seed of the first weights, and of the order of any batches.
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        *,
        hidden: int | Sequence[int] | str = "auto",
        activation: str = "tanh",
        method: str = "calibrated",
        likelihood: str = "auto",
        covariance: str = "auto",
        noise: str = "auto",
        drift: bool = False,
        members: int = 1,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        random_state: Any = None,
    ) -> None:
        self.network, self.hidden, self.activation = network, hidden, activation
        self.method, self.likelihood, self.covariance = method, likelihood, covariance
        self.drift, self.members, self.max_iter, self.tol = drift, members, max_iter, tol
        self.noise, self.random_state = noise, random_state

    @property
    def _is_automatic(self) -> bool:
        """Whether nothing asks for one network."""
        usual = self.activation, self.method, self.members
        unsized = self.network is None and np.array_equal(self.hidden, "auto")
        return unsized and usual == ("tanh", "calibrated", 1)

    def _new_model(
        self, X: Any, outputs: int, usual: str, online: bool, **settings: Any
    ) -> AnyWeights:
        settings |= {"covariance": self.covariance, "drift": self.drift}
        settings["likelihood"] = usual if self.likelihood == "auto" else self.likelihood
        settings |= {} if self.noise == "auto" else {"noise": self.noise}
        with self._seeded():
            # From cold there is no table to build members for.
            if self._is_automatic and not online:
                return Committee(**settings)
            network = None if self.network is None else copied(self.network)
            if network is None:
                hidden: Any = 20 if np.array_equal(self.hidden, "auto") else self.hidden
                network = MLP(given.width(X), outputs, hidden, self.activation).double()
            return weight_model(network, self.members, method=self.method, **settings)

    @contextmanager
    def _seeded(self) -> Iterator[None]:
        with _SEEDING, torch.random.fork_rng(devices=[]):
            seed = check_random_state(self.random_state).randint(2**31)
            torch.default_generator.manual_seed(seed)
            yield

    def _learn(self, model: AnyWeights, X: Any, y: Any, weights: Any, online: bool) -> Self:
        # scikit-learn pairs rows by position, and the model would pair them by index.
        if isinstance(X, pd.DataFrame) and isinstance(y, pd.DataFrame | pd.Series):
            y = y.set_axis(X.index)
        weights = weights.to_numpy() if isinstance(weights, pd.DataFrame | pd.Series) else weights
        if online:
            # The tags promise to take NaN, which one network does only in a table.
            is_table = not model._has_started and self._is_automatic and not is_frame(X)
            model.update(_as_frame(X) if is_table else X, y, sample_weight=weights)
        else:
            # The Kronecker form draws the order of its batches.
            with nullcontext() if self._is_automatic else self._seeded():
                model.fit(X, y, None, self.max_iter, self.tol, False, sample_weight=weights)
        self.model_, self.n_iter_ = model, len(model.history)
        return self

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """A refused call leaves the estimator as it was, with the last fit's classes and names."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _prediction(self, X: Any) -> Prediction:
        check_is_fitted(self, "model_")
        return self.model_.predict(self._checked(X, first=False)[0])

    def _checked(self, X: Any, y: Any = "no_validation", first: bool = True, **of_y: Any) -> Any:
        """A data frame goes to the model as it is, text and dates included."""
        X, y = (as_array(part) if isinstance(part, torch.Tensor) else part for part in (X, y))
        options = {} if isinstance(y, str) else {"y": y, **of_y}
        if not is_frame(X) or not (first or self.model_.schema):
            # `set_params` does not change what a fitted model takes.
            gaps = self._is_automatic if first else self.model_._reader.gaps
            finite = "allow-nan" if gaps else True
            checked = validate_data(
                self, X, reset=first, accept_sparse="csr", ensure_all_finite=finite, **options
            )
            return checked if options else (checked, None)
        validate_data(self, X, y, reset=first, skip_check_array=True)
        return X, check_X_y(np.zeros((len(X), 1)), **options)[1] if options else None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self._is_automatic
        return tags


@suggesting
class EMRegressor(RegressorMixin, _Estimator):
    """A committee, or one network, trained by EM. Rows are independent unless `drift=True`."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train on X, shaped (rows, columns), and y, (rows,) or (rows, targets). Returns self."""
        return self._take(X, y, sample_weight, first=True, online=False)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn rows shaped as in `fit` one at a time, after a `fit` or from cold. Returns self."""
        return self._take(X, y, sample_weight, first=not hasattr(self, "model_"), online=True)

    def _take(self, X: Any, y: Any, weights: Any, first: bool, online: bool) -> Self:
        with self._all_or_nothing():
            named, (X, y) = y, self._checked(X, y, first, multi_output=True, y_numeric=True)
            model = self._new_model(X, np.size(y[0]), "gaussian", online) if first else self.model_
            return self._learn(model, X, _named_like(y.astype(float), named), weights, online)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The means, shaped like y. With `return_std` also the std, noise included."""
        prediction = self._prediction(X)
        mean, std = prediction.mean.cpu().numpy(), prediction.std.cpu().numpy()
        return (mean, std) if return_std else mean

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


@suggesting
class EMClassifier(ClassifierMixin, _Estimator):
    """A classifier trained by EM. A `network` has one output for two classes, or else one each."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train on X, shaped (rows, columns), and labels y, shaped (rows,). Returns self."""
        with self._all_or_nothing():
            X, y = self._checked(X, y)
            model = self._model_for(X, y, online=False)
            return self._learn(model, X, self._indices(y), sample_weight, online=False)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn these rows one at a time. A first call without a `fit` must list all `classes`."""
        first = not hasattr(self, "model_")
        if first and classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit.")
        if not (first or classes is None or np.array_equal(np.unique(classes), self.classes_)):
            raise ValueError(f"classes is {classes}, but the first call had {self.classes_}.")
        with self._all_or_nothing():
            X, y = self._checked(X, y, first)
            model = self._model_for(X, classes, online=True) if first else self.model_
            return self._learn(model, X, self._indices(y), sample_weight, online=True)

    def _model_for(self, X: Any, labels: Any, online: bool) -> AnyWeights:
        check_classification_targets(labels)
        self.classes_ = np.unique(labels)
        if (count := len(self.classes_)) < 2:
            raise ValueError("The labels hold only one class; at least two are needed.")
        binary = count == 2 and self.likelihood != "categorical"
        usual = "bernoulli" if binary else "categorical"
        return self._new_model(X, 1 if binary else count, usual, online, classes=range(count))

    def _indices(self, y: np.ndarray) -> np.ndarray:
        if len(unknown := np.setdiff1d(y, self.classes_)):
            raise ValueError(f"y has the labels {unknown}, but the classes are {self.classes_}.")
        return np.searchsorted(self.classes_, y)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Shaped (rows, classes), in the order of `classes_`."""
        return self._prediction(X).probs.cpu().numpy()

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label of each row, shaped (rows,)."""
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]


def _as_frame(X: Any) -> pd.DataFrame:
    return pd.DataFrame(X.toarray() if hasattr(X, "toarray") else X).add_prefix("column ")


def _named_like(y: np.ndarray, original: Any) -> Any:
    """So that `model_` knows the targets' columns."""
    if not is_named(original):
        return y
    names = given.names_of(original)
    return pd.Series(y, name=names[0]) if y.ndim == 1 else pd.DataFrame(y, columns=names)
