"""Fit, then play: which episodes, on which workers, and within what time. Start at run.py."""
