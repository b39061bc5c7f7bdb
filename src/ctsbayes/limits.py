"""The largest inputs that are accepted. Each is far above real use, and is listed in docs/limits.md."""

STUDY_BYTES = 1_000_000
YAML_NODES = 200_000  # Counted after aliases are expanded.
YAML_DEPTH = 30
EXPRESSION_DEPTH = 100
MODEL_STATEMENTS = 500
PARAMETERS = 500
POINTS = 10_000  # Scenarios times sweep values.
DRAWS = 4_194_304
STORED_VALUES = 100_000_000  # Points times draws times analyses.
ARM_SIZE = 10**15  # For a power formula, which never makes the subjects.
SIMULATED_SUBJECTS = 1_000_000  # In one arm.
FACTORIAL_CELLS = 16_384
FACTORIAL_VALUES = 1_000_000_000  # Cells times draws times repeats, at one point.
TRIAL_ROWS = 10_000_000  # Subjects times periods times sampling times, in one simulated trial.
TRIALS = 10**10  # Draws times replicates, at one point.
KEPT_VALUES = 50_000_000
TABLE_ROWS = 20_000_000  # Of trials.csv.
DOSES = 10_000  # In one doses(...).
TIMES = 5_000
PERIODS = 50
COMPARTMENTS = 60
