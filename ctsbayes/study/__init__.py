"""The immutable description of a study, and reading it from YAML. It runs nothing."""
