"""Scans and reductions."""
