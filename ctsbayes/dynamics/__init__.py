"""Doses and differential equations: one solver for everything above."""
