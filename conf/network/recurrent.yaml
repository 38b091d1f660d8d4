_target_: torchem.networks.Recurrent
hidden: 8
cell: gru # rnn, gru or lstm
window: auto # 8 rows of a series; independent rows are read one at a time
