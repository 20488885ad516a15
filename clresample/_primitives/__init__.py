"""Scans, reductions and ancestry."""
