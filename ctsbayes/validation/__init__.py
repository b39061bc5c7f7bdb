"""Checking an installation: `cases.yaml` says what to compute, and `expected.csv` what must come out."""
