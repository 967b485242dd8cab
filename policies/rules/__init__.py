"""The plain operating rule, which `sop` tunes and other methods start from."""
