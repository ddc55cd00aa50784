"""Checkpoints, field output, progress and plots."""
