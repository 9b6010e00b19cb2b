"""The store: a folder whose SQLite file holds every solver call, and each run's journal and result."""
