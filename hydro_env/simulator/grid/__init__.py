"""Settling a power grid at least cost, once a step's water has moved."""
