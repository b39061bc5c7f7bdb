"""What is asked of power: its summaries, and the questions built on them."""
