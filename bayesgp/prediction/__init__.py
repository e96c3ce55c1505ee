"""This package predicts at new sites, and at sites that are left out."""
