"""A model as a PyMC likelihood."""
