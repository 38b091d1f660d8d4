"""Smoothing the weights: the passes, and the steps that relinearise between them."""
