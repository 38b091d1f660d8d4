"""The tuned constants of the calibrated method. A member of an ensemble passes its own."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchem.weights.em.problem import SMALLEST_NOISE, Problem
from torchem.weights.smoothers.interface import Parameters


@dataclass(frozen=True)
class Schedule:
    #: R at the start, as a share of the targets' variance. A network keeps the character of its
    #: first iterations: under a large R it stays smooth, and can miss fine structure for good.
    first_noise: float = 0.004
    #: Classes have no R to start small. A prior this wide does the same.
    label_prior: float = 20.0
    #: The variance by which the weights wander over the whole series at first.
    first_wander: float = 1e-3
    #: Starting values in place of those above, by the parameter's name.
    first_values: Callable[[Problem], dict[str, Tensor]] | None = None
    #: The iterations for which the variances are held. Judged earlier, signal looks like noise.
    hold: int = 15

    #: False keeps the weights as they are, and learns only the rest.
    moves_weights: bool = True
    #: The damping of the first Gauss-Newton step. Zero says that the network is linear, and None
    #: has the first step find out.
    first_damping: float | None = None
    #: The factor by which the damping falls after a step is taken.
    ease: float = 10.0
    #: The unit of the damping, if it is not 1.
    damping_unit: Callable[[Problem, Parameters], Tensor] | None = None

    #: How many well-determined weights the pooled prior variance counts for in each input's own:
    #: for numbers, and for classes.
    pseudo_counts: tuple[float, float] = 0.3, 1.0
    #: The least and the greatest prior variance of each weight, in place of `largest_prior`.
    prior_bounds: tuple[Tensor, Tensor] | None = None
    #: Ever larger output weights on ever flatter units tend to a polynomial, which extrapolates
    #: badly. So a nonlinear network's prior variances stop here.
    largest_prior: float = 20.0
    #: The least for the bias of a layer that is centred on the targets, from 100 rows.
    least_intercept_prior: float = 0.1
    #: With about as many weights as rows, the marginal likelihood lets R fall to zero. So without
    #: drift, R is at least this share of the leave-one-out error, and leaves this share of the
    #: degrees of freedom to the residuals.
    least_noise_share: float = 0.7
    least_freedom: float = 0.1
    #: The least R, as a share of the targets' variance.
    smallest_noise: float = SMALLEST_NOISE
    #: Whether R simply is the leave-one-out error.
    noise_by_leave_one_out: bool = False

    #: R above this share of the targets' variance calls for a second start. None for no second.
    noisy: float | None = 0.02
    #: The second start's hold, and its prior variance over the first's.
    second_hold: int = 2
    second_prior: float = 0.1
    #: Where neighbouring rows' errors correlate by this much, they are a fast signal and no noise.
    #: The second start's first layer is then this many times steeper.
    pattern: float = 0.5
    steepness: float = 8.0
    #: The iterations that a start gets after its hold before it is judged.
    trial: int = 10

    #: A run has converged when its best has gained too little for this many iterations.
    patience: int = 20
    #: If given, it rather ends on the last of this many: its ensemble judges it afterwards.
    iterations: int | None = None


#: A trained network has no rough first fit to wait for, and no need of a second start.
PRETRAINED = Schedule(first_noise=0.1, label_prior=1.0, hold=0, noisy=None)
#: Nor has a formula, whose constants start at their least squares. Its R is theirs too.
FORMULA = Schedule(hold=0, noisy=None, least_noise_share=0.0, smallest_noise=1e-16)
