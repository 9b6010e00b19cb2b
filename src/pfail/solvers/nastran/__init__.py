"""Nastran: MSC's, NX's, and the free MYSTRAN."""
