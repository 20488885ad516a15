"""Methods of inference, each a thin layer over filters."""
