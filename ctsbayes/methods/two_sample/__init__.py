"""Comparisons of two arms."""
