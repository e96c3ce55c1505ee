"""This room poses the posterior as a target for the engines, and turns their results into what users read."""
