"""The compiled physics of one step. `step.py` gives its order."""
