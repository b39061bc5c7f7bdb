"""A model's statements, their order and their levels."""
