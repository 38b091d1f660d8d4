"""The updates of R, Q and the prior, by method."""
