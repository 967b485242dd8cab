"""Solvers of linear and quadratic programmes, with every status checked."""
