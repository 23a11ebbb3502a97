"""The simulator's heart is one moving dipole, seen by the twelve leads.

Each wave of a beat is a Gaussian bump in time with a direction in the body (x to the left, y to the
feet, z to the back). Records last 10 to 15 s at 500 Hz, and have wander, muscle noise and hum.
Patients differ in heart rate, intervals, amplitudes, axis and electrode position, and some have two
records. They are far easier than real patients, as the classes differ by their textbook signs only:

- AF has irregular intervals, fibrillatory waves and no P. I-AVB has a PR of 230 to 330 ms.
- LBBB has a wide, notched R at the left, QS in V1 and a discordant T. RBBB has a late R' in V1, and
  a wide S in I and V6.
- PAC has early narrow beats with an inverted P, which reset the rhythm. PVC has early wide beats
  without P, and a full compensatory pause.
- STD has inferolateral ST depression, and STE has anterior or inferior elevation.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy  # which imports `spatial` on first use

from ecgjax._leads import FROM_I_AND_II

Kind = Literal["sinus", "fibrillating", "atrial", "ventricular"]

# The direction along which each independent lead looks: I and II, then V1 to V6.
_LIMB_AXES = np.array([[1.0, 0.0, 0.0], [0.5, 0.866, 0.0]])
_CHEST_ANGLES = np.radians([118, 92, 68, 45, 22, 0])  # from the left towards the front
_CHEST_GAINS = np.array([1.1, 1.5, 1.4, 1.4, 1.3, 1.1])
_LIMB_LEADS = np.array(list(FROM_I_AND_II.values()))
_MARGIN_S = 1.5  # beats just outside the record still reach into it


class Wave(NamedTuple):
    time_s: float  # of its peak, from the onset of the QRS
    width_s: float
    vector_mv: tuple[float, float, float]


class Beat(NamedTuple):
    time_s: float  # onset of the QRS
    kind: Kind


_NARROW = (
    Wave(0.015, 0.007, (-0.12, -0.03, -0.20)),  # septum: q at the left, r in V1
    Wave(0.040, 0.011, (0.90, 0.65, 0.20)),
    Wave(0.066, 0.010, (-0.12, -0.15, 0.50)),
)
_QRS = {
    # No septal q, and a broad, notched R at the left with a deep QS in V1.
    "LBBB": (Wave(0.050, 0.022, (0.65, 0.15, 0.85)), Wave(0.108, 0.021, (0.75, 0.10, 0.65))),
    # A late, slow force to the right and front: rSR' in V1, a wide S in I and V6.
    "RBBB": (*_NARROW[:2], Wave(0.064, 0.009, (0, 0, 0.2)), Wave(0.105, 0.02, (-0.4, 0, -0.55))),
}
_T_VECTORS = {"LBBB": (-0.22, -0.05, -0.32), "RBBB": (0.24, 0.16, 0.10), "STD": (0.1, 0.07, -0.1)}
_ST_VECTORS = {
    "STD": ((-0.13, -0.11, 0.05),),  # inferolateral
    "STE": ((0.06, 0.02, -0.22), (0.05, 0.24, -0.06)),  # anterior, or inferior
}


@dataclass(frozen=True)
class Heart:
    """One patient, who keeps these traits from record to record."""

    diagnosis: str
    rr_s: float
    pr_s: float
    axes: np.ndarray  # (8, 3)
    waves: dict[Kind, tuple[Wave, ...]]


def make_heart(diagnosis: str, rng: np.random.Generator) -> Heart:
    rr_s = 60 / (rng.uniform(70, 135) if diagnosis == "AF" else rng.uniform(58, 96))
    pr_s = rng.uniform(0.23, 0.33) if diagnosis == "I-AVB" else rng.uniform(0.125, 0.19)
    t_peak_s = rng.uniform(0.30, 0.34) * np.sqrt(rr_s) + 0.04 * (diagnosis in _QRS)

    def vary(*waves: Wave) -> tuple[Wave, ...]:
        return tuple(
            wave._replace(
                width_s=wave.width_s * rng.uniform(0.9, 1.1),
                vector_mv=tuple(wave.vector_mv * rng.uniform(0.75, 1.25, 3)),
            )
            for wave in waves
        )

    t_wave = Wave(t_peak_s, 0.045, _T_VECTORS.get(diagnosis, (0.22, 0.17, -0.13)))
    conducted = vary(*_QRS.get(diagnosis, _NARROW), t_wave)
    if diagnosis in _ST_VECTORS:
        vector = tuple(rng.choice(_ST_VECTORS[diagnosis]) * rng.uniform(0.8, 1.4))
        conducted += (Wave(0.115, 0.032, vector), Wave(0.185, 0.042, vector))

    p_peak_s = 0.05 - pr_s  # the wave begins 50 ms before its peak
    sinus_p = vary(Wave(p_peak_s, 0.022, (0.08, 0.13, -0.03)))
    low_atrial_p = vary(Wave(p_peak_s + 0.02, 0.018, (0.02, -0.14, -0.06)))
    focus = rng.normal(size=3)
    focus *= rng.uniform(1.1, 1.7) / np.linalg.norm(focus)
    ventricular = (
        Wave(0.060, 0.025, tuple(focus)),
        Wave(0.105, 0.022, tuple(0.45 * focus)),
        Wave(t_peak_s + 0.03, 0.06, tuple(-0.35 * focus)),
    )

    angles = _CHEST_ANGLES + rng.normal(0, 0.06, 6)
    chest = np.stack([np.cos(angles), np.full(6, 0.12), -np.sin(angles)], axis=1)
    axes = np.concatenate(
        [_LIMB_AXES, chest * (_CHEST_GAINS * rng.uniform(0.85, 1.15, 6))[:, None]]
    )
    posture = scipy.spatial.transform.Rotation.from_euler(
        "xyz", rng.uniform(-1, 1, 3) * [10, 12, 22], degrees=True
    )
    waves: dict[Kind, tuple[Wave, ...]] = {
        "sinus": sinus_p + conducted,
        "fibrillating": conducted,
        "atrial": low_atrial_p + conducted,
        "ventricular": ventricular,
    }
    return Heart(diagnosis, rr_s, pr_s, posture.apply(axes) * rng.uniform(0.8, 1.25), waves)


def make_rhythm(heart: Heart, duration_s: float, rng: np.random.Generator) -> list[Beat]:
    count = int((duration_s + 2 * _MARGIN_S) / (0.5 * heart.rr_s)) + 2
    first_s = -_MARGIN_S - rng.uniform(0, heart.rr_s)
    if heart.diagnosis == "AF":
        intervals = np.maximum(heart.rr_s * rng.lognormal(0, 0.24, count), 0.32)
        return [Beat(time_s, "fibrillating") for time_s in first_s + np.cumsum(intervals)]

    breathing = rng.uniform(0.005, 0.04) * np.sin(1.3 * np.arange(count) + rng.uniform(0, 7))
    times = first_s + np.cumsum(heart.rr_s * (1 + breathing + rng.normal(0, 0.008, count)))
    kinds: list[Kind] = ["sinus"] * count
    if heart.diagnosis in ("PAC", "PVC"):
        places = np.flatnonzero((times > 1) & (times < duration_s - 0.5))[rng.integers(2) :: 2]
        wanted = max(1, round(rng.uniform(0.15, 0.35) * duration_s))
        for index in np.sort(rng.permutation(places)[:wanted]):
            early_s = rng.uniform(0.26, 0.4) * heart.rr_s
            times[index] -= early_s
            if heart.diagnosis == "PAC":
                kinds[index] = "atrial"
                times[index + 1 :] -= early_s - 0.08 * heart.rr_s  # it resets the sinus node
            else:
                kinds[index] = "ventricular"  # the sinus node goes on: a full compensatory pause
    return [Beat(*beat) for beat in zip(times, kinds, strict=True)]


def make_signal(
    heart: Heart, beats: list[Beat], duration_s: float, fs: float, rng: np.random.Generator
) -> np.ndarray:
    """The twelve standard leads in mV. Noise enters before the limb leads are derived."""
    time_s = np.arange(round(duration_s * fs)) / fs

    def sine(low_hz: float, high_hz: float, columns: int) -> np.ndarray:
        phase = rng.uniform(0, 2 * np.pi, columns)
        return np.sin(2 * np.pi * rng.uniform(low_hz, high_hz) * time_s[:, None] + phase)

    dipole = np.zeros((len(time_s), 3))
    for beat in beats:
        near = slice(*np.searchsorted(time_s, [beat.time_s - 0.5, beat.time_s + 0.7]))
        for wave in heart.waves[beat.kind]:
            bump = np.exp(-0.5 * ((time_s[near] - beat.time_s - wave.time_s) / wave.width_s) ** 2)
            dipole[near] += np.outer(bump, wave.vector_mv)
    if heart.diagnosis == "AF":
        dipole += sum(sine(4.5, 8.5, 3) for _ in range(3)) * rng.uniform(0.01, 0.03)

    signal = (dipole * (1 + 0.05 * sine(0.2, 0.35, 1))) @ heart.axes.T
    signal += sine(0.05, 0.4, 8) * rng.uniform(0, 0.15, 8)  # baseline wander
    signal += rng.normal(size=signal.shape) * rng.uniform(0.004, 0.025)  # muscle
    signal += sine(49.9, 50.1, 8) * rng.uniform(0, 0.02)  # mains
    return np.concatenate([signal[:, :2] @ _LIMB_LEADS.T, signal[:, 2:]], axis=1)
