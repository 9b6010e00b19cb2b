"""What every layer shares: variables, expressions, the problem, the result and the protocols."""
