"""EM on Lightning: the loop, `fit()`, and what they need."""
