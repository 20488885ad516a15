"""Traces NumPy functions of one particle into snippets."""
