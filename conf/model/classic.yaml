defaults:
  - calibrated
  - _self_

method: classic
