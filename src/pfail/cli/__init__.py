"""The pfail command."""
