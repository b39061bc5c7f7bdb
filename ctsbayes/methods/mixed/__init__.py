"""Linear mixed models and MMRM."""
