"""Power by simulating trials and analysing each."""
