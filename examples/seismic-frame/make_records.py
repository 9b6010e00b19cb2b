"""Writes synthetic ground motions: filtered noise, each with its own pitch, band, length and pulse."""

import sys
from pathlib import Path

import numpy as np
from scipy import signal

STEP, STEPS, PERIOD = 0.02, 500, 0.5  # seconds; each is scaled to 1 g of spectral acceleration at that period


def oscillator(motion, frequency, damping):
    """Its displacement times its frequency squared."""
    system = signal.bilinear([frequency**2], [1, 2 * damping * frequency, frequency**2], 1 / STEP)
    return signal.lfilter(*system, motion)


def record(number):
    rng, t = np.random.default_rng(number), STEP * np.arange(STEPS)
    pitch, band, peak = 2 * np.pi * rng.lognormal(0.8, 0.45), rng.uniform(0.3, 0.7), rng.uniform(1.5, 3.0)
    motion = oscillator(rng.standard_normal(STEPS), pitch, band) * (t / peak * np.exp(1 - t / peak)) ** 2
    motion -= oscillator(motion, 1.0, 0.7)  # no lasting drift of the ground
    phase = (t - peak) / rng.uniform(0.8, 2.0)
    motion += rng.choice([0, 0, 0, 0.4]) * np.abs(motion).max() * np.sin(2 * np.pi * phase) * np.exp(-2 * phase**2)
    return motion / np.abs(oscillator(motion, 2 * np.pi / PERIOD, 0.05)).max()


def write(folder, count=44):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number in range(count):
        np.savetxt(Path(folder) / f"motion-{number:02}.txt", record(number), fmt="%.4f")


if __name__ == "__main__":
    write(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("motions"))
