"""Bayesian decision rules."""
