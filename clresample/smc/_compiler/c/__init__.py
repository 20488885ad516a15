"""The front end for snippets of OpenCL C."""
