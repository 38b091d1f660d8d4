"""Which `Method` serves the user's `method` and form of covariance."""

from torchem.weights.e_step.problem import Problem
from torchem.weights.m_step.calibrated import Calibrated
from torchem.weights.m_step.classic import Classic
from torchem.weights.m_step.decoupled import Decoupled
from torchem.weights.m_step.method import Method
from torchem.weights.m_step.sampled import Sampled
from torchem.weights.sizing import EXACT, Size


def method_for(name: str, problem: Problem, structure: dict[str, str]) -> Method:
    if name == "classic":
        return Classic(problem, structure)
    if problem.form in EXACT:
        return Calibrated(problem, structure)
    size = Size(len(problem.y), problem.y.shape[1], problem.network.size)
    if size.needs_sample:
        return Sampled(problem, structure, size.sample_rows)
    return Decoupled(problem, structure, size.cheaper_exact)
