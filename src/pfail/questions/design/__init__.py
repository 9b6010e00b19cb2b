"""The search for the cheapest design that meets its targets, and the check of that design."""
