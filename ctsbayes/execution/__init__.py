"""Keyed tasks on threads, processes or Dask, and checkpoints."""
