"""The M-step: each parameter's update as a pure function, below its equation.

The model, for N rows and with G_t the network's Jacobian in the weights θ, is

    θ_t = A θ_{t-1} + N(0, Δt·Q)      θ_0 ~ N(μ, Π)      y_t = f(x_t, θ_t) + N(0, R).

The first five functions are equations (5) to (9) of de Freitas, Niranjan and Gee (2000). They use
the smoothed moments θ_{t|N} and P_{t|N}, and their sums over the steps, each divided by its Δt:

    Γ = Σ E[θ_t θ_t']      Δ = Σ E[θ_{t-1} θ_{t-1}']      Υ = Σ E[θ_t θ_{t-1}'].

Our smoothers give these in the disturbance form (Durbin and Koopman 2012, section 4.5), which
needs no covariance for each row: see `smoothers/interface.py` for r_t, N_t and D_t.

The others are the fixed-point updates of the default method (MacKay 1992). They have the same
stationary points, but move geometrically, so a variance can reach zero. `calibrated.py` then holds
their results within the floors and ceilings of `schedule.py`.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.gaussian import Covariance, dense, diagonal, symmetric
from torchem.weights.likelihoods.base import OutputCovariance, Outputs
from torchem.weights.smoothers.interface import Moments

Matrix = Float[Tensor, "weights weights"]
Vector = Float[Tensor, " weights"]

#: The bounds on the factor by which one fixed-point update changes a variance.
SHRINK, GROW = 0.2, 3.0


def update_A(moments: Moments, Q: Covariance, structure: str) -> Matrix:
    """A = Υ Δ⁻¹, equation (5).

    With entries of A tied to zero, Q no longer cancels from the normal equations. A diagonal
    A = diag(a) then solves (Q⁻¹ ∘ Δ) a = diag(Q⁻¹ Υ).
    """
    Delta, Upsilon = moments.previous, moments.cross
    if structure == "full":
        return torch.linalg.solve(Delta, Upsilon.T).T
    precision = torch.linalg.inv(dense(Q))
    normal, right = precision * Delta, (precision @ Upsilon).diagonal()
    if structure == "scalar":
        return torch.diag((right.sum() / normal.sum()).expand_as(right))
    return torch.diag(torch.linalg.solve(normal, right))


def update_R(
    R: Tensor,
    errors: Outputs,
    L: OutputCovariance,
    D: OutputCovariance,
    counts: Tensor | None = None,
) -> Float[Tensor, "outputs outputs"]:
    """R = (1/N) Σ (e_t e_t' + G_t P_{t|N} G_t'), equation (6), with e_t = y_t − f(x_t, θ_{t|N}).

    It is used as R + (1/N) R Σ (u_t u_t' − L_t' D_t L_t) R, where L_t whitens row t's observed
    entries and u_t = L_t' L_t e_t. That form also gives a missing entry its expected noise. A row
    that counts c_t times comes with √c_t·e_t, and adds (1 − c_t) L_t' L_t to the sum; N is Σ c_t.
    """
    u = (L.mT @ L @ errors[..., None])[..., 0]
    information, N = (L.mT @ D @ L).sum(0), float(len(u))
    if counts is not None:
        information += ((counts - 1)[:, None, None] * L.mT @ L).sum(0)
        N = float(counts.sum())
    return symmetric(N * R + R @ (u.T @ u - information) @ R) / N


def update_Q(
    Q: Covariance,
    score: Covariance,
    information: Covariance,
    steps: int,
    structure: str,
    transition: tuple[Matrix, Matrix, Moments] | None = None,
) -> Covariance:
    """Q = (1/N) (Γ − A Υ' − Υ A' + A Δ A'). Where A = Υ Δ⁻¹, that is equation (7).

    Under the A that the smoother ran with, it equals Q + (1/N) Q Σ Δt (r_t r_t' − N_t) Q, whose two
    sums are `score` and `information`. If A has changed since, `transition` holds the old A, the
    new one, and the moments.
    """
    excess = (score - information) / steps
    new = Q + (Q * excess * Q if Q.ndim == 1 else symmetric(Q @ excess @ Q))
    if transition is not None:
        old_A, A, (Delta, Upsilon) = transition
        change = A - old_A
        shift = change @ Delta @ change.T - 2 * change @ (Upsilon - old_A @ Delta).T
        new = dense(new) + symmetric(shift) / steps
    return _structured(new, structure)


def update_mu(first: Vector, Pi: Covariance, structure: str) -> Vector:
    """μ = θ_{0|N}, equation (8). One mean for all weights is 1'Π⁻¹θ_{0|N} / 1'Π⁻¹1."""
    if structure != "scalar":
        return first.clone()
    shares = 1 / Pi if Pi.ndim == 1 else torch.linalg.solve(Pi, torch.ones_like(first))
    return (shares @ first / shares.sum()).expand_as(first).clone()


def update_Pi(
    Pi: Covariance, first: Vector, P: Covariance, mu: Vector, structure: str
) -> Covariance:
    """Π = P_{0|N} + (θ_{0|N} − μ)(θ_{0|N} − μ)'. Where μ = θ_{0|N}, that is equation (9)."""
    gap = first - mu
    new = P + gap.square() if P.ndim == 1 else torch.addr(P, gap, gap)
    # P_{0|N} is a difference, and nearly noise-free data leave only its rounding error.
    return _structured(new, structure) if (diagonal(new) > 0).all() else Pi


def _structured(covariance: Covariance, structure: str) -> Covariance:
    """The nearest covariance of this structure. A diagonal one stays a vector."""
    if structure == "full":
        return covariance
    entries = diagonal(covariance).clamp(min=0)
    return entries.mean().expand_as(entries).clone() if structure == "scalar" else entries.clone()


# The default method. Each argument has been summed over the entries that share a variance.


def fixed_point(variance: Tensor, seen: Tensor, expected: Tensor, grow: float = GROW) -> Tensor:
    """v ← v · seen / expected, within bounds. At the likelihood's maximum they are equal."""
    return variance * torch.where(expected > 0, seen / expected, 1).clamp(SHRINK, grow)


def fixed_point_R(R: Tensor, excess: Tensor, freedom: Tensor, grow: float = math.inf) -> Tensor:
    """R = Σ e_t² / (N − γ), where γ is the effective number of weights (MacKay 1992).

    It is used as R · (1 + excess / freedom), with freedom = N − γ and excess = Σ e_t²/R − freedom.
    That form also serves a likelihood whose variance is not proportional to R.
    """
    return fixed_point(R, freedom + excess, freedom, grow)


def fixed_point_Q(Q: Vector, score: Vector, information: Vector) -> Vector:
    """q ← q · Σ Δt r_t² / Σ Δt N_t: the smoothed steps' squares over their expectation."""
    return torch.where(Q > 0, fixed_point(Q, score, information).clamp(min=1e-20), 0)


def fixed_point_Pi(Pi: Vector, squares: Vector, determined: Vector) -> Vector:
    """π = Σ (θ_{0|N} − μ)² / γ, with γ = Σ (1 − P_{0|N} / π) the well-determined weights.

    With one π for the weights of each input, this is automatic relevance determination.
    """
    return fixed_point(Pi, squares, determined * Pi)


def leave_one_out_error(squares: Tensor, count: Tensor, leverage: Tensor, least: float) -> Tensor:
    """(Σ e_t² / N) / (1 − γ/N)², as generalised cross-validation has it (Craven and Wahba 1979)."""
    return squares / count / (1 - leverage / count).clamp(min=least) ** 2
