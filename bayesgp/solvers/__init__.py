"""Solvers factorise a covariance. Nothing outside them reads their matrices or builds one of size n²."""
