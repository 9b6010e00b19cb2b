"""A run from start to end: the way to the solver, the workers and tracking."""
