"""Where the calibrated method starts, and its race between two starts.

A network keeps the character of its first iterations. Started with a large R it stays smooth and
can miss fine structure for good; started with a small R it learns some of the noise. So the run
starts with a small R. If the data then prove noisy, it also tries the same weights with a large
one, and goes on with whichever is more likely.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchem.weights.discrete import Bernoulli, Categorical
from torchem.weights.e_step.problem import Parameters, Problem
from torchem.weights.e_step.smoothing import Path, set_aside

Memory = dict[str, Any]

# R at the start, and R above which the data count as noisy, as shares of the targets' variance.
FIRST_NOISE, NOISY = 0.004, 0.02
# The variances wait for the weights to fit roughly; judged earlier, the signal looks like noise.
FIRST_HOLD, SECOND_HOLD = 15, 2
# Labels have no R to start small. A wide prior does the same: under a narrow one the boundary stays
# straight.
LABEL_PRIOR = 20.0
# The second start's prior variance, as a share of the first's.
SECOND_PRIOR = 0.1
# The iterations that a start gets after its hold before it is judged.
TRIAL = 10
# The variance by which the weights wander over the whole series at first.
FIRST_WANDER = 1e-3


def first(problem: Problem, weights: Tensor, given: dict[str, Tensor]) -> Parameters:
    spread = LABEL_PRIOR if _has_labels(problem) else 1.0
    Pi = given.get("Pi", torch.full_like(weights, spread))
    return Parameters(
        R=given.get("R", torch.diag(FIRST_NOISE * problem.variances)),
        Q=given.get("Q", first_drift(problem, weights)),
        A=given.get("A"),
        mu=given.get("mu", torch.zeros_like(weights)),
        Pi=Pi,
    )


def _has_labels(problem: Problem) -> bool:
    return isinstance(problem.likelihood, Bernoulli | Categorical)


def first_drift(problem: Problem, like: Tensor) -> Tensor:
    return torch.full_like(like, FIRST_WANDER / float(problem.steps.sum()))


def narrow_prior(problem: Problem, weights: Tensor) -> Tensor:
    """For each tensor, about 1/fan-in if torch initialised it: a wide layer needs no more."""
    counts = problem.pooled(torch.ones_like(weights), "tensor")
    spread = 3 * problem.pooled(weights.square(), "tensor") / counts
    return torch.where(spread > 0, spread, 1)


def at_birth(hold: int) -> Memory:
    return {"age": 0, "hold": hold, "damping": None, "drift_tested_at": 0}


def fresh_memory(weights: Tensor, parameters: Parameters) -> Memory:
    origin = {"weights": weights, "parameters": parameters._asdict()}
    return at_birth(FIRST_HOLD) | {"origin": origin, "rival": None, "settled_for": 0}


def is_holding(memory: Memory) -> bool:
    # Without damping the network is linear, and its first step was exact.
    return bool(memory["age"] <= memory["hold"] and memory["damping"] != 0)


def settled_for(memory: Memory) -> float:
    """The iterations since the run last last switched starts; none while it still may."""
    if memory["damping"] == 0:
        return math.inf
    return 0 if memory["origin"] or memory["rival"] else memory["settled_for"]


def proceed(
    memory: Memory,
    problem: Problem,
    learned: set[str],
    parameters: Parameters,
    path: Path,
    merit: float,
) -> tuple[Parameters, Path]:
    """The state that the next iteration works on."""
    memory["settled_for"] += 1
    if memory["age"] != memory["hold"] + TRIAL or memory["damping"] == 0:
        return parameters, path
    origin, rival = memory["origin"], memory["rival"]
    memory.update(origin=None, rival=None)
    noise = parameters.R.diagonal() / problem.variances
    is_noisy = "Pi" in learned if _has_labels(problem) else "R" in learned and noise.max() > NOISY
    if origin and is_noisy:
        own = {name: memory[name] for name in at_birth(0)}
        rival = {"merit": merit, "parameters": parameters._asdict(), "memory": own}
        rival["path"] = set_aside(path)
        memory.update(at_birth(SECOND_HOLD), rival=rival, guessed_drift=False)
        R = parameters.R * (1 / noise.max()).clamp(max=5)
        return Parameters(**origin["parameters"])._replace(
            R=R,
            Q=origin["parameters"]["Q"] * parameters.Q.any(),
            Pi=origin["parameters"]["Pi"] * (SECOND_PRIOR if "Pi" in learned else 1),
        ), origin["weights"]
    if rival:
        memory["settled_for"] = 0
        if rival["merit"] > merit:
            memory.update(rival["memory"])
            return Parameters(**rival["parameters"]), rival["path"]
    return parameters, path
