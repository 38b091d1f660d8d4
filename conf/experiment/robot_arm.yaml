# @package _global_
defaults:
  - override /dataset: robot_arm
  - override /network: mlp
  - override /model: classic
