"""This package runs one source both in NumPy and under JAX. It knows no statistics."""
