"""What a run tells its user: metrics, the TensorBoard dashboard, figures and the HTML report."""

from torchem.reporting.report import write_report

__all__ = ["write_report"]
