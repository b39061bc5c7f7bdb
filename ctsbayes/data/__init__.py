"""Trial data, virtual or real."""
