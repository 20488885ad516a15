"""Code generators, which write a model as OpenCL C."""
