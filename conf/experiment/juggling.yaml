# @package _global_
defaults:
  - override /dataset: juggling
  - override /model: switching

# With this A, d is the acceleration per frame squared.
model:
  classes: 3
  order: 2
  noise: gaussian
  particles: 2048
  A: [2, -1]
  structure:
    A: fixed

trainer:
  max_iter: 60
