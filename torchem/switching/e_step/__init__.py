"""Inferring the classes: exactly, or by particles."""
