"""How likely the trial is to succeed."""
