"""Power for each draw of the truth."""
