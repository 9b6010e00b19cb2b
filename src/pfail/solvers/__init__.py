"""Solvers: what turns a point into a response. They know nothing of caches or workers."""
