"""Water values in tables, by stochastic dynamic programming (Sahu and McLaughlin 2018).

From the bottom up: `river` says which entries of the state have an axis, and `grid` where their
points lie. `lookahead` finds what a request is worth, `search` the best one, and `recursion` solves
the tables and acts on them. `fitting` chooses the grid, and `policy` is what other methods import.
"""
