"""Distributions, their dependence, and standard space."""
