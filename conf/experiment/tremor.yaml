# @package _global_
defaults:
  - override /dataset: tremor
  - override /network: mlp
  - override /model: classic

model:
  drift: true
  likelihood: gaussian # the paper's linear output
