"""Probability distributions, for parameters and for models."""
