"""The files that users write: problem files, variables tables and columns of data."""
