"""The intermediate representation (IR) of a model, and the passes that optimise it."""
