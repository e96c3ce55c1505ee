"""The paper's engine takes the mode, a box along the Hessian's axes, and an adaptive Chebyshev sparse grid on it."""
