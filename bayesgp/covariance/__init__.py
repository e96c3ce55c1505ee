"""Correlation functions: terms, each a shape of a metric's distance, and their sums and products."""
