"""A response as a few smooth pieces: the highest of them, the lowest, or one on each side of a jump."""
