"""Draws of the true parameters."""
