"""Text to a checked, immutable expression tree; the table of distributions; evaluation on arrays."""
