"""The whole Kraiczi and Frisén factorial by wall clock, against plain NumPy on one core."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import special

STUDY = Path(__file__).resolve().parents[1] / "analyses/kraiczi-factorial.yaml"
POWER_VALUES = 12 * 1024 * 2 * 5000


def numpy_seconds(sample_seconds=3.0, batch=250):
    """What a user would write: a 24 x 24 Gauss-Hermite rule for every power value. Timed on a sample, and scaled."""
    z, w = special.roots_hermitenorm(24)
    grid = np.outer(w, w).ravel() / w.sum() ** 2
    rng, done, start = np.random.default_rng(0), 0, time.process_time()
    while time.process_time() - start < sample_seconds:
        log_ratio = rng.normal(0, 0.3, (batch, 1, 1)) + rng.uniform(0.1, 0.5, (batch, 1, 1)) * z
        hill = np.exp(rng.normal(0.9, 0.1, (batch, 1, 1)) + rng.uniform(0.1, 0.4, (batch, 1, 1)) * z[:, None])
        share = (1 / (1 + np.exp(hill * log_ratio))).reshape(batch, -1)
        mean, square = share @ grid, share**2 @ grid
        special.ndtr((100 * mean - 42) / np.sqrt((400 + 1e4 * (square - mean**2)) / 150) - 2.576)
        done += batch
    return (time.process_time() - start) * POWER_VALUES / done


def our_seconds():
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "ctsbayes", "run", STUDY, "--out", out], check=True, capture_output=True)
        return time.perf_counter() - start


if __name__ == "__main__":
    theirs, ours = numpy_seconds(), our_seconds()
    print(f"factorial: {theirs / ours:.0f} times NumPy ({ours:.1f} s against {theirs:.0f} s)")
