"""Non-compartmental analysis: concentration profiles and their metrics."""
