"""The stage model: one step as a linear programme, and the programmes made from it."""
