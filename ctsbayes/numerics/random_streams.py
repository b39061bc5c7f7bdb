"""Random streams keyed by seed and purpose, so that no result depends on the order in which work is done."""

import hashlib

import numpy as np


def stream_key(seed: int, *purpose: object) -> int:
    """A 64-bit key, the same on every machine."""
    text = "\x1f".join(str(part) for part in (seed, *purpose))
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest(), "little")


def generator(seed: int, *purpose: object) -> np.random.Generator:
    return np.random.default_rng(stream_key(seed, *purpose))
