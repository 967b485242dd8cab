"""Sampling designs, intervals and control variates, as functions of plain arrays."""
