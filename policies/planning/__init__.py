"""The one linear model of a step, and the machinery that the optimisers share."""
