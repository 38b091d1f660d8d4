"""Models that are trained side by side and predict together."""
