"""Finds the fastest launch parameters for a device."""
