"""Structures that yield, snap, lift off or shake, in OpenSeesPy and CalculiX. Units are kN and m."""
