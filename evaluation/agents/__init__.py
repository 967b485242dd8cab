"""Whatever a user hands over, as a policy."""
