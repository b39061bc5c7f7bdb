"""One run, in order: plan, draw, power, questions."""
