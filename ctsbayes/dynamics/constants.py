"""What the solver's two paths and their caller agree on."""

MODES = ("states", "at", "auc", "peak", "trough")
STATES, AT, AUC, PEAK, TROUGH = range(len(MODES))
LANES = 32  # Subjects that the fast path solves abreast.
NEGLIGIBLE = 1e-4  # Below this share of its own peak, a state is held to an absolute tolerance.
