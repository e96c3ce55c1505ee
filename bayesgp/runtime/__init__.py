"""Running one source both in NumPy and under JAX. Nothing here knows any statistics."""
