"""Model and design to virtual data."""
