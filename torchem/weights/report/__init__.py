"""The metrics, answers and figures of a network's run."""
