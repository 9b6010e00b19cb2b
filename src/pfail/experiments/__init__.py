"""Built-in problems, plans, studies, sweeps, the papers' tables, figures and reports."""
