"""The metrics, answers and figures of a switching model's run."""
