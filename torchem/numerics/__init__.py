"""Gaussian algebra, scans and Jacobians that several families share. They know nothing of EM."""
