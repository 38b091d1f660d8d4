"""Filters, smoothers and Jacobians: calculations on tensors that know nothing of EM."""
