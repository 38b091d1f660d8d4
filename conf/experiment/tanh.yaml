# @package _global_
defaults:
  - override /dataset: tanh
  - override /model: latent

model:
  state_dim: 1
  kernels: 11
