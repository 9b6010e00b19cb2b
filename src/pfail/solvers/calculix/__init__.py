"""CalculiX as a solver: the deck, the requests put into it, the log, and the results."""
