# @package _global_
defaults:
  - override /dataset: sequential
  - override /network: mlp
  - override /model: calibrated

# Back-propagation on the first rows, then the filter. model.adapt chooses its rule.
model:
  warmup: 100
  Pi: 10

trainer:
  max_iter: 0
