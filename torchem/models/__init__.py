"""The model families, their M-steps, and saving."""
