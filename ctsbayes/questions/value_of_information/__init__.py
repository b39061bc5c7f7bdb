"""Which study should be run next."""
