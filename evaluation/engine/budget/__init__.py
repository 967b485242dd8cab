"""The best comparison that a given time allows: sized fits, then a race between the policies."""
