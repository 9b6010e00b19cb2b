"""Built-in problems, trial calls, plans, studies and the papers."""
