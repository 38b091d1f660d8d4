# Any further network.NAME=VALUE goes to the constructor.
_target_: ??? # MODULE.CLASS, importable from the working folder
window: null # a number makes the input (batch, window, inputs)
