"""Water values as cuts, by stochastic dual dynamic programming (Pereira and Pinto 1991).

`problem` is the linear programme of a step, and `training` the algorithm. `pooled` and `by_node`
are the two ways to discretise the inflows for it. `policy` chooses one, trains it and acts on it.
"""
