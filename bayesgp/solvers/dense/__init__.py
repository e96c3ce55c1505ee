"""The exact solver forms the whole correlation matrix, so it takes time n³ and memory n²."""
