"""Fitting a study's model to data with PyMC, so that the posterior can be the next prior."""
