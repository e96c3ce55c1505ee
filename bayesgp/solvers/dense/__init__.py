"""The exact solver, which forms the whole correlation matrix, and so takes time n³ and memory n²."""
