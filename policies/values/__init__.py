"""Water values: what a state is worth, as tables, as cuts or from a network."""
