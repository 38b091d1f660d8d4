"""The metrics, answers and figures of a latent system's run."""
