"""Dynamic programming on a grid of storages, which `sdp` and the oracle both use."""
