"""The analysis of a dose-proportionality study, after Eisenblaetter et al., Dose Linearity and Proportionality."""
