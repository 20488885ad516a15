"""Devices, builds, launches, and arrays on their way in and out."""
