"""This package holds distributions of scalars, which serve both the marginals of a posterior and predictions."""
