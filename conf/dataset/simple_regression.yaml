name: simple_regression
train_rows: 700
test_rows: 700
seed: 0

# As in the paper. With drift on, trace(Q) can be watched falling towards zero.
suggested:
  hidden: 4
  activation: sigmoid
  drift: true
