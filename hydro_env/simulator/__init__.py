"""The compiled simulator, the arrays it runs on, and its actions and observations."""
