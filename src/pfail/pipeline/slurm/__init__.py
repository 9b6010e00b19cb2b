"""Solver calls as jobs of a Slurm cluster. They outlive pfail, and leave their answers in the store's folder."""
