name: robot_arm
train_rows: 200
test_rows: 200
seed: 0

# As in the paper. With drift on, trace(Q) can be watched falling towards zero.
suggested:
  hidden: 20
  activation: sigmoid
  drift: true
