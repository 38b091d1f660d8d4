"""A network with all that was chosen for it: where batch and online learning both start."""

from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchem.core.distributions import Moderated, Normal, Predictive
from torchem.core.prediction import Layout
from torchem.data.arrays import as_inputs
from torchem.data.labels import Labels
from torchem.data.rows import Batch, Rows
from torchem.data.trees import Inputs, takes_gaps
from torchem.networks.rbf import RBF
from torchem.numerics.devices import device_of, free_memory, working_device
from torchem.numerics.jacobians.flat import NetworkFunction, read_weights, trainable, write_weights
from torchem.numerics.jacobians.vetting import materialise
from torchem.numerics.statistics import Scaling
from torchem.weights import checks, forms
from torchem.weights.calibration import logit_variances
from torchem.weights.em.calibrated import CalibratedEM
from torchem.weights.em.classic import SmootherEM
from torchem.weights.em.problem import Problem
from torchem.weights.em.sampled import DecoupledEM, SampledEM
from torchem.weights.em.schedule import FORMULA, PRETRAINED, Schedule
from torchem.weights.forms import FORMS, CovarianceForm
from torchem.weights.likelihoods.base import LikelihoodParameters, ObservationModel
from torchem.weights.likelihoods.custom import repeated
from torchem.weights.likelihoods.heteroscedastic import VarianceFunction
from torchem.weights.scaling.coordinates import in_standard_coordinates
from torchem.weights.scaling.standardising import Wanted, standardised
from torchem.weights.scaling.units import Units, as_batch, in_logs, takes_indices, typical_step
from torchem.weights.settings import Settings, in_standard_units
from torchem.weights.smoothers import stretches
from torchem.weights.state import Posterior, State

#: Beyond it, the mean of a log-normal says only how little is known.
LARGEST_LOG_VARIANCE = 2.0


class Specification(NamedTuple):
    network: nn.Module
    settings: Settings
    #: These two come from the hooks that a subclass may replace.
    likelihood: ObservationModel
    transition: Any
    #: How each parameter is learned.
    structure: dict[str, str]
    schedule: Schedule
    #: Whether the network predicts the targets' logs, as some members of a committee do.
    log: bool = False
    #: Whether a fit takes its rows as independent only for want of times.
    may_drift_later: bool = False

    @property
    def has_transition(self) -> bool:
        return self.transition is not None or self.structure["A"] != "fixed"

    @property
    def standardizes(self) -> bool:
        return (
            self.settings.standardize
            and not self.settings.pretrained
            and self.schedule.moves_weights
        )

    @property
    def gates_outliers(self) -> bool:
        """A fixed R, another likelihood and the papers' rules each say what an outlier is worth."""
        is_usual = self.settings.adapt == "em" and self.likelihood.is_gaussian
        return is_usual and self.structure["R"] != "fixed"

    def for_fit(self, is_timed: bool) -> "Specification":
        """Only times give order, unless the user has spoken of a drift."""
        settings = self.settings
        is_meant = "Q" in settings.given or "Q" in settings.chosen or self.has_transition
        if settings.drift != "auto" or is_timed or is_meant:
            return self
        structure = self.structure | {"Q": "fixed"}
        return self._replace(
            settings=replace(settings, drift=False), structure=structure, may_drift_later=True
        )

    def in_place(self) -> "Specification":
        """For error bars on weights that stay as they are."""
        changes = {"drift": False, "pretrained": False, "Q": None}
        settings = Settings.checked(**self.settings.arguments() | changes)
        return self._replace(
            settings=settings,
            structure=settings.structure_under(self.likelihood),
            schedule=replace(PRETRAINED, moves_weights=False),
        )

    @property
    def size(self) -> int:
        return sum(weight.numel() for weight in trainable(self.network).values())

    def example(self, x: Tensor) -> Tensor:
        """A few rows as the network takes them. They also give any lazy layers their sizes."""
        example = as_batch(self.network, x[:3]).to(working_device(device_of(self.network)))
        with checks.blaming_the_network(example):
            materialise(self.network, example)
        return example

    def labels_in(self, y: Any, outputs: int | None) -> Labels | None:
        """The classes among these targets, for a network with this many outputs."""
        if not (self.likelihood.has_labels and outputs):
            return None
        return Labels.of(y, outputs, self.likelihood.is_exclusive, self.settings.classes)

    def first_rows(self, batch: Batch) -> tuple[Rows, Labels | None]:
        """Checked rows to start from, on the network's device, and the classes among them."""
        gaps, outputs = takes_gaps(self.network), None
        example = self.example(as_inputs(batch.x, gaps=gaps))
        if self.likelihood.has_labels or self.likelihood.takes_more_outputs:
            checks.vet_network(self.network, example)
            outputs = checks.flat_network(self.network, example, None).outputs
        labels = self.labels_in(batch.targets, outputs)
        rows = batch.checked(labels, gaps)
        self.likelihood.check(rows.y, outputs)
        return rows.to(example.device), labels

    def units_of(self, x: Inputs, y: Tensor, times: Tensor | None, labels: Labels | None) -> Units:
        """With the inputs as they are, and with an output for each target."""
        scales = self.standardizes and self.likelihood.is_additive
        targets = in_logs(y.reshape(len(y), -1), self.log)
        has_dtype = y.is_floating_point() and labels is None
        dtype = y.dtype if has_dtype else next(self.network.parameters()).dtype
        return Units(
            inputs=None,
            targets=Scaling.of(targets) if scales else Scaling.none(targets),
            input_shape=tuple(as_batch(self.network, x[:1]).shape[1:])
            if isinstance(x, Tensor)
            else (),
            layout=Layout(tuple(y.shape[1:]), dtype, labels),
            time_step=1.0 if times is None else typical_step(times),
            log=self.log,
        )

    def new_state(
        self,
        rows: Rows,
        labels: Labels | None,
        weights: Tensor | None = None,
        flat: NetworkFunction | None = None,
    ) -> tuple[State, Tensor]:
        """With its units from these rows, and the first weights in those units.

        Unless the module's `weights` are given, the rows also place an RBF network's centres.
        `flat` is the network as it has already been checked.
        """
        is_free = self.likelihood.takes_more_outputs
        units = self.units_of(rows.x, rows.y, rows.times, labels)
        if not (takes_indices(self.network) or takes_gaps(self.network)):
            units = units._replace(inputs=Scaling.none(as_batch(self.network, rows.x)))
        x = units.x(rows.x)
        if weights is None:
            weights = self.placed_weights(x).to(units.device)
        example = x[:: max(1, len(x) // 4)][:4]
        if flat is None:
            checks.vet_network(self.network, example)
            flat = checks.flat_network(self.network, example, None if is_free else rows.y)
        if is_free:
            units = units._replace(targets=Scaling.none(example.new_empty(1, flat.outputs)))
        if not hasattr(self.network, "as_function"):
            y = repeated(rows.y.reshape(len(x), -1).double(), flat.outputs)
            units, weights, _ = self.in_coordinates(units, weights, x, y)
        return State(units, flat=flat, bounds=checks.bounds_of(rows.x)), weights

    def placed_weights(self, x: Any) -> Tensor:
        """The module's, once these inputs have placed an RBF network's centres."""
        if isinstance(self.network, RBF) and self.schedule.moves_weights:
            self.network.initialise_from(x, self.standardizes)
        return read_weights(self.network)

    def in_coordinates(
        self, units: Units, weights: Tensor, x: Any, y: Tensor, in_batches: bool = False
    ) -> tuple[Units, Tensor, bool]:
        """The units with the module's coordinates, its weights in those, and whether they work."""
        likelihood, outputs = self.likelihood, units.targets
        if likelihood.module is not None:
            outputs = likelihood.first_parameters(y, self.standardizes).outputs  # type: ignore[union-attr]
        # What the user says of the weights' prior is said of the constants as they are.
        is_free = not ({"mu", "Pi"} & {*self.settings.given} or self.has_transition)
        moves = self.schedule.moves_weights
        wanted = Wanted(
            likelihood,
            outputs,
            self.standardizes,
            is_free and (moves or not in_batches),
            moves,
            in_batches,
        )
        coordinates, weights, inputs, works = standardised(self.network, weights, x, y, wanted)
        if inputs is not None:
            inputs = Scaling(*(part.reshape(units.input_shape) for part in inputs))
        targets = coordinates.outputs if likelihood.is_additive else units.targets
        units = units._replace(inputs=inputs or units.inputs, targets=targets)
        return units._replace(coordinates=coordinates), weights, works

    def starting_values(self, units: Units, problem: Problem, weights: Tensor) -> dict[str, Any]:
        """The parameters that do not depend on the method."""
        settings = self.settings
        given: dict[str, Any] = in_standard_units(
            settings, self.structure, self.transition, units, len(weights)
        )
        if settings.noise == "varying":
            given["variance_function"] = VarianceFunction.flat(
                problem.network.plain(problem.x), problem.y
            )
        given["likelihood"] = self.first_likelihood(units, problem.y)
        if settings.pretrained:
            given.setdefault("mu", weights)
        return given

    def first_likelihood(self, units: Units, y: Tensor) -> LikelihoodParameters | None:
        scales = self.standardizes
        if units.coordinates is not None:
            offset, scale = units.coordinates.outputs
            scales = bool(offset.any() or (scale != 1).any())
        return self.likelihood.first_parameters(y, scales)

    def form_for(
        self, rows: Rows, streaming: bool = False, fitting: bool = False
    ) -> CovarianceForm:
        settings = self.settings
        matrices = any(settings.given[name].ndim == 2 for name in {"Q", "Pi"} & {*settings.given})
        size = forms.Size(
            rows=len(rows.y),
            outputs=rows.y[0].numel(),
            weights=self.size,
            drift=bool(settings.drift),
            classic=settings.method == "classic",
            transition=self.has_transition,
            coupled=self.has_transition or matrices or self.structure["Q"] == "full",
        )
        if fitting:
            size = size._replace(stretched=self.most_stretches(size))
        if streaming:
            # A stream outgrows the low-rank form, so choose as for a long one.
            size = size._replace(rows=size.weights, drift=False, classic=False, transition=False)
        # The Kronecker form has no smoother, so `smooth` takes another.
        asked = settings.covariance if settings.covariance in FORMS else "auto"
        return forms.choose(asked, size, free_memory(rows.y.device))

    def most_stretches(self, size: forms.Size) -> int:
        """For a fit of a plain random walk. A fixed Q may be one that stretches would not suit."""
        given = self.settings.given
        is_given = "Q" in given and self.structure["Q"] == "fixed" and given["Q"].any()
        if self.has_transition or is_given or self.settings.method == "classic":
            return 0
        return stretches.most_stretches(size.rows, size.outputs, size.weights)

    def problem(self, state: State, rows: Rows, times: Tensor, form: CovarianceForm) -> Problem:
        x, y, steps = state.units.x(rows.x), state.units.y(rows.y), state.units.steps(times)
        network = self.function(state, x)
        columns = network.encode(x), y, steps, form, rows.weights
        coordinates = state.units.coordinates
        constants = (
            coordinates.marks(coordinates.constants)
            if coordinates and coordinates.constants
            else None
        )
        centred = (
            [one.bias for one in coordinates.layers if one.outputs.offset.any()]
            if coordinates
            else []
        )
        intercepts = coordinates.marks(centred) if coordinates and centred else None
        return Problem(network, self.likelihood, *columns, 0, constants, intercepts)

    def em(self, problem: Problem) -> SmootherEM:
        kind: type[SmootherEM] = CalibratedEM
        if self.settings.method == "classic":
            kind = SmootherEM
        elif not problem.form.is_exact:
            kind = SampledEM if problem.size.needs_sample else DecoupledEM
        is_formula = problem.is_formula and self.schedule.moves_weights
        return kind(problem, self.structure, FORMULA if is_formula else self.schedule)

    def function(self, state: State, x: Tensor) -> NetworkFunction:
        if state.flat is None:
            state.flat = checks.flat_network(self.network, x, None)
        return in_standard_coordinates(state.flat, state.units.coordinates)

    def likelihood_of(self, state: State) -> ObservationModel:
        return self.likelihood.at(state.fitted.parameters.likelihood)

    def predictive(
        self,
        state: State,
        f: Tensor,
        V: Tensor,
        R: Tensor,
        likelihood: ObservationModel | None = None,
    ) -> Predictive:
        """Calibrated and in the user's units, for outputs N(f, V). V may be its diagonal."""
        calibration, exclusive = state.calibration, self.likelihood.is_exclusive
        if calibration.moderation is not None:
            variances = logit_variances(f, V, exclusive)
            return Moderated(
                f, variances, calibration.moderation, calibration.temperature, exclusive
            )
        likelihood = likelihood or self.likelihood_of(state)
        predictive = likelihood.predictive(
            f, likelihood.covariance_for(f, V), R, state.units.targets
        )
        if state.units.log:
            variance = predictive.variance.clamp(max=LARGEST_LOG_VARIANCE)
            mean = (predictive.mean + variance / 2).clamp(max=300).exp()
            predictive = Normal(mean, mean.square() * variance.expm1())
        return calibration.apply(predictive, exclusive)

    def adopt(self, state: State, posterior: Posterior) -> None:
        """The user's own modules take over what has been learned."""
        state.posterior = posterior
        write_weights(self.network, state.units.own(posterior.mean))
        self.likelihood_of(state).write_back()
