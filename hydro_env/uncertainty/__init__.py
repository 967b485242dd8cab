"""Inflow models: how they are described, sampled, forecast and fitted."""
