"""Analyses. Each sees a trial's data and never the truth behind them."""
