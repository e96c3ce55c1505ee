"""The Gaussian process: what the user states, and the parameters, likelihood and prior that follow from it."""
