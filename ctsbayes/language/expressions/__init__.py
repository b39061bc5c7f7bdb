"""Expressions: their parser, their tree and their functions."""
