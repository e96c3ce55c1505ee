"""This package holds what the user states, and what follows from it: trends, transforms, noise and the parameters."""
