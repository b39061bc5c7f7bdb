"""The public face for Python. Its names are imported from `ctsbayes` itself."""
