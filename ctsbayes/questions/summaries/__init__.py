"""Summaries of each arm's whole population, such as target attainment, with their uncertainty."""
