"""A model as it applies to one arm of a design."""
