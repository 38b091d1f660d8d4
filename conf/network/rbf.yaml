_target_: torchem.networks.RBF
centres: 20
