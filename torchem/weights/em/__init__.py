"""The equations of EM under a smoother: its kinds, its M-steps, and the test of drift."""
