"""What makes two models the same: their code and values, and what they read as they run."""
