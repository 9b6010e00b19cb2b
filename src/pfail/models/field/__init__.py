"""Learns a solver's outputs place by place, and works out each demand from them."""
