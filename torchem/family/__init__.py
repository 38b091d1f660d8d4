"""What a family of models is built on: `EMModel`, and its part in the commands."""
