"""Analyses that are made of other analyses."""
