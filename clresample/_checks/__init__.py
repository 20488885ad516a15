"""`clresample check`: runs everything on a device, and compares with known results."""
