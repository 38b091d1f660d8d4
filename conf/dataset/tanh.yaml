name: tanh
train_rows: 500
test_rows: 500
seed: 0
