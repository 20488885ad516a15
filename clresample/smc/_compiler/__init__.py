"""Compiles a model into OpenCL C. docs/design.md describes the stages."""
