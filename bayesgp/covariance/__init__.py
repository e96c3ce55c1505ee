"""A correlation function is a term, which is a shape of a metric's distance, or a sum or a product of others."""
