"""The XLA engine: the paths of a chunk side by side, under one `vmap` of a `while_loop`."""
