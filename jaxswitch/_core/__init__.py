"""What the rest of the package needs from JAX. Nothing here knows about SDEs."""
