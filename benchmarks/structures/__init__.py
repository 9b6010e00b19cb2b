"""Structural problems whose response is a peak over places, times or modes."""
