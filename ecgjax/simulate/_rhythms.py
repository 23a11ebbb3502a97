"""Random heart rhythms: when each beat comes, and where in the heart it starts."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np


class Origin(Enum):
    SINUS = auto()
    FIBRILLATION = auto()  # conducted from fibrillating atria, and so without a P wave
    ABERRANT = auto()  # from the sinus node, with a bundle branch block that comes and goes
    ATRIAL = auto()
    VENTRICULAR = auto()
    FUSION = auto()  # a ventricular beat so late that it meets the conducted one
    PACED = auto()


@dataclass(frozen=True)
class _Focus:
    """An ectopic focus: how likely it is to fire, and to fire again, and how early it does."""

    onset: float
    repeat: float
    coupling: float  # as a share of the sinus interval

    @classmethod
    def draw(cls, chance: float, latest: float, longest: int, rng: np.random.Generator) -> "_Focus":
        """A random focus: active with `chance`, up to `latest` coupling and `longest` mean run."""
        return cls(
            onset=_log_uniform(0.02, 0.9, rng) * (rng.random() < chance),
            repeat=(1 - _log_uniform(1 / longest, 0.8, rng)) * (rng.random() < 0.5),
            coupling=rng.uniform(0.4, latest),
        )

    def fires(self, again: bool, rng: np.random.Generator) -> bool:
        return rng.random() < (self.repeat if again else self.onset)


def random_rhythm(beats: int, rng: np.random.Generator) -> tuple[np.ndarray, list[Origin]]:
    """The RR interval before each beat, in seconds, and the beat's origin."""
    fibrillating = rng.random() < 0.25
    basic = Origin.FIBRILLATION if fibrillating else Origin.SINUS
    cycles = _fibrillation(beats, rng) if fibrillating else _sinus(beats, rng)
    atrial = _Focus.draw(0.6 * (not fibrillating), 0.85, 30, rng)
    ventricular = _Focus.draw(0.45, 1, 6, rng)
    recovery = rng.uniform(1, 1.25 if rng.random() < 0.8 else 1.8)  # a sick sinus node is slow
    interpolated = rng.random() < 0.1

    intervals, origins = [cycles[0]], [basic]
    for cycle in cycles[1:]:
        last, interval, origin = origins[-1], cycle, basic
        after_ventricular = last in (Origin.VENTRICULAR, Origin.FUSION)
        if ventricular.fires(after_ventricular, rng):
            share = ventricular.coupling * rng.normal(1, 0.05)
            late = share > 0.9 and not fibrillating and rng.random() < 0.5
            interval = share * (np.median(cycles) if fibrillating else cycle)
            origin = Origin.FUSION if late else Origin.VENTRICULAR
        elif not after_ventricular and atrial.fires(last is Origin.ATRIAL, rng):
            interval, origin = cycle * atrial.coupling * rng.normal(1, 0.03), Origin.ATRIAL
        elif last is Origin.ATRIAL:
            interval = cycle * recovery * rng.normal(1, 0.2 * (recovery - 0.9))
        elif after_ventricular and not fibrillating:
            interval = max((1.1 if interpolated else 2) * cycle - intervals[-1], 0.45)
        intervals.append(max(interval, rng.uniform(0.3, 0.36)))
        origins.append(origin)
    return np.array(intervals), origins


def sustained_rhythm(beats: int, rng: np.random.Generator) -> tuple[np.ndarray, list[Origin]]:
    """A random rhythm, from which a ventricular or atrial tachycardia, or fast AF, takes over.

    It lasts to the end, or breaks off now and then for a few beats.
    """
    intervals, origins = random_rhythm(beats, rng)
    intervals *= max(rng.uniform(0.62, 0.75) / np.median(intervals), 1)
    atrial = Origin.FIBRILLATION if Origin.FIBRILLATION in origins else Origin.ATRIAL
    origin = (Origin.VENTRICULAR, atrial, atrial, Origin.VENTRICULAR, Origin.FIBRILLATION)[
        rng.integers(5)
    ]
    cycle = rng.uniform(0.3, min(0.76 * float(np.median(intervals)), 0.6))
    spread = rng.uniform(0.12, 0.28) if origin is Origin.FIBRILLATION else rng.uniform(0.005, 0.05)
    start, longest = int(rng.integers(14, 32)), int(rng.choice([25, 60, 1000, 1000]))
    while start < beats:
        end = min(start + int(rng.integers(5, longest)), beats)
        intervals[start:end] = (cycle * np.exp(rng.normal(0, spread, end - start))).clip(0.27)
        origins[start:end] = [origin] * (end - start)
        start = end + int(rng.integers(1, 12))
    return intervals, origins


def with_intermittent_block(origins: list[Origin], rng: np.random.Generator) -> list[Origin]:
    """Conduct the sinus beats in another way for a while, which makes none of them ventricular."""
    start = rng.integers(len(origins) - 10)
    blocked = range(start, start + rng.integers(6, 50))
    return [
        Origin.ABERRANT if o is Origin.SINUS and i in blocked else o for i, o in enumerate(origins)
    ]


def with_pacemaker(
    intervals: np.ndarray, origins: list[Origin], rng: np.random.Generator
) -> tuple[np.ndarray, list[Origin]]:
    """Add a demand pacemaker, which paces the ventricles when an RR interval gets too long."""
    longest = rng.uniform(0.7, 1.05)
    rr_s = intervals * longest / np.quantile(intervals, rng.uniform(0.05, 0.8))
    is_late = rr_s > longest
    paced = [
        Origin.PACED if late else origin for late, origin in zip(is_late, origins, strict=True)
    ]
    return np.where(is_late, longest * rng.normal(1, 0.01, len(rr_s)), rr_s.clip(0.33)), paced


def _sinus(beats: int, rng: np.random.Generator) -> np.ndarray:
    """Sinus RR intervals, with breathing, drift, and in some recordings blocked P waves."""
    count = np.arange(beats)
    breathing = _log_uniform(0.005, 0.14, rng) * np.sin(2 * np.pi * count / rng.uniform(3, 9))
    drift = np.cumsum(rng.normal(0, _log_uniform(0.003, 0.025, rng), beats))
    jitter = rng.normal(0, _log_uniform(0.005, 0.04, rng), beats)
    cycles = _log_uniform(0.5, 1.5, rng) * np.exp(breathing + drift - drift.mean() + jitter)
    if rng.random() < 0.12 and cycles.mean() < 1.1:
        stretches = rng.random(beats) < _log_uniform(0.03, 0.6, rng)
        cycles *= 1 + np.repeat(stretches, rng.choice([1, 1, 12]))[:beats]
    return cycles


def _fibrillation(beats: int, rng: np.random.Generator) -> np.ndarray:
    return _log_uniform(0.42, 1.1, rng) * np.exp(rng.normal(0, rng.uniform(0.1, 0.3), beats))


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
