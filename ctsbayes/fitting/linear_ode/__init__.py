"""Linear differential equations, solved exactly with their gradients."""
