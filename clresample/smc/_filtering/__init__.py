"""Particle filters, alone and in batches."""
