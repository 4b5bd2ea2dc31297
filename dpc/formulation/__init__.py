"""Cost, bounds, steady state and terminal conditions as one `ParametricQP`."""
