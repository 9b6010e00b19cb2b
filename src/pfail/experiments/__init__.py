"""Built-in problems, checks, plans, studies, sweeps, calls made by hand, and the papers."""
