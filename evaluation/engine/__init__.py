"""Fitting policies and playing their episodes: on which workers, and into which folder."""
