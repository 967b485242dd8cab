"""The bound for any river: the oracle's programme, with a trained penalty that is linear."""
