"""`resample`, and one module for each family of schemes."""
