"""Variants of a model for the inference methods. Each transforms the step of `_compiler.step`."""
