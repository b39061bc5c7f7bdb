"""Compilation, code generation and random streams."""
