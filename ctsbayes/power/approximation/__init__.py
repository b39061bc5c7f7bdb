"""Power from a formula, with the endpoint's moments integrated over subjects."""
