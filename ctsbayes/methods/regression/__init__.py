"""Regression and analysis of variance."""
