"""Group sequential designs."""
