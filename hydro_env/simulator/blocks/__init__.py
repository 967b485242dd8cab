"""Hours within a step: shifting the water that a step has moved between its blocks."""
