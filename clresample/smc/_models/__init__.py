"""Models, their data, and the launches that move particles by them."""
