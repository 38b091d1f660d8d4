# @package _global_
defaults:
  - override /dataset: simple_regression
  - override /network: mlp
  - override /model: classic

trainer:
  max_iter: 50
  tol: 0
