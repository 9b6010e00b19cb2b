"""A run from start to end: the store, the evaluator, the adaptive loop, tracking and problem files."""
