"""Stage 1: any source as cells of text."""
