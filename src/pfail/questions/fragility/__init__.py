"""Pf over an intensity, and the annual rate of failure under a hazard curve."""
