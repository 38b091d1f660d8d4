"""Which `Method` serves the user's `method` and form of covariance."""

from torchem.models.weights.calibrated import Calibrated
from torchem.models.weights.classic import Classic
from torchem.models.weights.decoupled import Decoupled
from torchem.models.weights.method import Method
from torchem.models.weights.problem import Problem
from torchem.models.weights.sampled import Sampled
from torchem.models.weights.sizing import EXACT, Size


def method_for(name: str, problem: Problem, structure: dict[str, str]) -> Method:
    if name == "classic":
        return Classic(problem, structure)
    if problem.form in EXACT:
        return Calibrated(problem, structure)
    size = Size(len(problem.y), problem.y.shape[1], problem.network.size)
    if size.needs_sample:
        return Sampled(problem, structure, size.sample_rows)
    return Decoupled(problem, structure, size.cheaper_exact)
