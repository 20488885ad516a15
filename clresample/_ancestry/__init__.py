"""Ancestors, offspring, and the moving of particles."""
