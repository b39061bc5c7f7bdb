"""The best doses, times and allocation."""
