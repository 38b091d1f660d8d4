"""The EM contract, predictions, model files and the registry. Nothing here names a family."""
