"""The bound for a river with one lake: a recursion over its storage, with any penalty."""
