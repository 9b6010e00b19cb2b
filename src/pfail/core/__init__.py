"""What every method gives: an estimate, a result, and the verdict on it."""
