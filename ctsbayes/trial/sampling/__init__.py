"""Random numbers for virtual subjects."""
