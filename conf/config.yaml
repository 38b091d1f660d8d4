defaults:
  - _self_
  - dataset: robot_arm
  - network: mlp
  - model: calibrated
  - trainer: default
  - experiment: null

seed: 0 # of the network's starting weights
output_dir: null # a new folder under outputs/
overwrite: false
