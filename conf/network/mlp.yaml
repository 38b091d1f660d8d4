_target_: torchem.networks.MLP
hidden: ${oc.select:dataset.suggested.hidden,20} # a width, or a list of widths
activation: ${oc.select:dataset.suggested.activation,tanh}
