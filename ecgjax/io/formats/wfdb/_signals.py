"""WFDB records, with samples in `.dat` files or, as in the Challenges, in a `.mat` file."""

import itertools
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, brief, some
from ecgjax._leads import canonical_lead
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import check_file, check_shape, check_unpacked
from ecgjax.io._record import Record, millivolts_per
from ecgjax.io._signals import Signals, contradiction, renamed
from ecgjax.io.formats.arrays._matlab import load_variables
from ecgjax.io.formats.wfdb._comments import comment_metadata, is_ludb
from ecgjax.io.formats.wfdb._header import Channel, Header
from ecgjax.io.text._column_titles import is_other_signal

# Bits per sample of each format. The lowest value marks a missing sample.
_BITS = {
    "16": 16, "24": 24, "32": 32, "61": 16, "80": 8, "160": 16, "212": 12, "310": 10, "311": 10,
    "508": 8, "516": 16, "524": 24, "8": 32,
}  # fmt: skip


class WfdbSignals(Signals):
    """A single-segment record. Any channel in volts is a lead, unless named as another signal."""

    def __init__(self, path: Path, header: Header, hints: Hints) -> None:
        self._path, self._header, channels = path, header, header.channels
        self._names = _leads(channels, hints)
        self._scales, self._files = _scales(header, self._names, hints), _signal_files(path, header)
        self._sums, self._summed = np.zeros(len(channels), np.int64), 0
        kept = ~np.isnan(self._scales)
        counts = {channel.per_frame for channel in itertools.compress(channels, kept)}
        self.per_frame, self._frames = max(counts), header.length or 0
        self.fs = rate(header, hints, self.per_frame)
        first, *others = self._files.values()
        self._matlab = first if not others and first.suffix.lower() == ".mat" else None
        if self._matlab and self.per_frame > 1:
            raise EcgjaxError("a .mat file cannot have several samples a frame; correct the header")
        self.length, self.files = self._frames * self.per_frame, [path, first, *others]
        check_shape(self._frames, len(channels), self.fs / self.per_frame)
        if not self._matlab:
            _check_sizes(self._files, header)
        check_unpacked(self.length * len(channels), sum(f.stat().st_size for f in self.files))
        # Format 8 stores differences, so a sample depends on all before it.
        self.can_seek = bool(self.length) and not self._matlab and "8" not in map(_format, channels)

        self.leads, self.warnings = list(itertools.compress(self._names, kept)), []
        if left_out := list(itertools.compress(self._names, ~kept)):
            self.warnings.append(f"left out channels that are not ECG leads: {some(left_out)}")
        if len(counts) > 1:
            self.warnings.append("its leads differ in sampling rate; slower ones repeat samples")
        if _has_ludb_gains(header):
            self.warnings.append(
                "LUDB's gains scale every lead to 1 mV, so a count is taken as 1 µV"
            )
        if header.fs is None and not hints.fs:
            self.warnings.append(
                "the header has no sampling rate, so it is WFDB's 250 Hz; confirm with --fs"
            )

    def read(self, start: int, end: int | None) -> np.ndarray:
        header, channels = self._header, self._header.channels
        if self._matlab:
            digital = _read_mat(self._matlab, header)
        elif len(self._files) == 1 and all(c.storage in ("16", "16x1") for c in channels):
            digital = _read_format16(self._files, len(channels), start, end)
        else:
            first, skipped = divmod(start, self.per_frame)
            last = end and -(-end // self.per_frame)
            digital = _read_dat(self._files, header, first, last, self.per_frame)
            digital = digital[skipped:][: end and end - start]
        if not start:
            self._sums, self._summed = np.zeros_like(self._sums), 0
        if start == self._summed and digital.dtype.kind != "f":
            self._sums, self._summed = self._sums + digital.sum(0, np.int64), start + len(digital)

        missing = digital == np.array([-(2 ** (_BITS[_format(c)] - 1)) for c in channels])
        signal = (digital - np.array([float(c.baseline) for c in channels])) * self._scales
        signal[missing] = np.nan
        voltages = (
            signal if len(self.leads) == len(channels) else signal[:, ~np.isnan(self._scales)]
        )
        return voltages.astype(np.float32)

    def altered(self) -> list[str]:
        fails = map(_fails_checksum, self._header.channels, self._sums.tolist())
        is_checked = self._summed and self.per_frame == 1
        return list(itertools.compress(self._names, fails)) if is_checked else []

    def record(self, signal: np.ndarray) -> Record:
        facts = {**comment_metadata(self._header), "name": self._path.stem}
        return Record(signal, self.fs, self.leads, warnings=self.warnings, **facts)


def rate(header: Header, hints: Hints, per_frame: int) -> float:
    """The sampling rate: the header's frame rate times the samples per frame."""
    if header.fs is None:
        return hints.fs or 250.0 * per_frame  # the WFDB default
    if hints.fs and hints.fs not in (header.fs, header.fs * per_frame):
        raise contradiction("--fs", f"{header.fs * per_frame:g} Hz", "header")
    return header.fs * per_frame


def has_ecg(header: Header) -> bool:
    return any(_may_be_ecg(c.name, c.units or "mV") for c in header.channels)


def _may_be_ecg(name: str | None, units: str) -> bool:
    """Whether a channel may be ECG. Lead names vary too much between databases for an allowlist."""
    return bool(millivolts_per(units)) and not is_other_signal(name)


def _has_ludb_gains(header: Header) -> bool:
    return is_ludb(header) and len({channel.gain for channel in header.channels}) > 1


def _leads(channels: Sequence[Channel], hints: Hints) -> list[str]:
    stated = [canonical_lead(c.name) if c.name else None for c in channels]
    if not hints.leads:
        return [name or f"signal {index + 1}" for index, name in enumerate(stated)]
    return renamed(stated, hints.leads, "header")


def _scales(header: Header, names: Sequence[str], hints: Hints) -> np.ndarray:
    """Each channel's millivolts per ADC count; NaN for channels that are not ECG."""
    scales, gain = np.full(len(names), np.nan), 1000 if _has_ludb_gains(header) else None
    for index, channel in enumerate(header.channels):
        units = channel.units or hints.units or "mV"
        if _may_be_ecg(names[index], units):
            if hints.units and millivolts_per(units) != millivolts_per(hints.units):
                raise contradiction("--units", channel.units, "header")
            scales[index] = (millivolts_per(units) or 0) / (gain or channel.gain)
    if np.isnan(scales).all() and millivolts_per(header.channels[0].units or "mV"):
        raise EcgjaxError(f"has no ECG among {some(names)}; if it has, name it with --leads")
    if np.isnan(scales).all():
        raise EcgjaxError(
            f"the signals are in '{header.channels[0].units}'; an ECG must be in V, mV or uV"
        )
    return scales


def _format(channel: Channel) -> str:
    return channel.storage.partition("+")[0].partition(":")[0].partition("x")[0]


def _fails_checksum(channel: Channel, total: int) -> bool:
    differs = channel.checksum and (total - channel.checksum) % 2**16
    return bool(differs and re.fullmatch(r"\d+(x1)?(\+\d+)?", channel.storage))


def _signal_files(path: Path, header: Header) -> dict[str, Path]:
    files = {name: path.parent / name for name in dict.fromkeys(c.file for c in header.channels)}
    for name, file in files.items():
        if not (found := next(filter(Path.is_file, _candidates(file, path, len(files))), None)):
            raise EcgjaxError(f"its signal file {name} is missing; put it beside the header")
        files[name] = found
        if found.stat().st_size:
            check_file(found)
    for channel in header.channels:
        if _format(channel) not in _BITS:
            raise EcgjaxError(f"'{channel.storage}' is not a WFDB format; correct the header")
    return files


def _candidates(file: Path, header: Path, count: int) -> Iterator[Path]:
    yield file
    yield from (Path(f"{file}{suffix}") for suffix in (".mat", ".dat"))  # named without a suffix
    if count == 1:  # a pair of files that was renamed
        yield from map(header.with_suffix, (file.suffix, ".mat", ".dat")[: 1 if file.suffix else 3])


def _read_mat(path: Path, header: Header) -> np.ndarray:
    """Parse the file as MATLAB, since the header's byte offset is wrong once it is re-saved."""
    samples = load_variables(path).get("val")
    if not isinstance(samples, np.ndarray) or samples.dtype.kind not in "iuf":
        raise EcgjaxError(f"{path.name} has no array 'val'; use the file made with this header")
    count = len(header.channels)
    samples = np.atleast_2d(samples)
    stored = samples.shape
    samples = samples.T if len(samples) == count else samples
    if samples.shape != (header.length or len(samples), count):
        raise EcgjaxError(
            f"{path.name} holds an array of shape {stored}, and the header describes "
            f"{(count, header.length)}; correct the header or copy both again"
        )
    return samples


def _check_sizes(files: dict[str, Path], header: Header) -> None:
    """Check the header's sizes against the files, since wfdb allocates whatever it claims."""
    size, claimed = sum(file.stat().st_size for file in files.values()), 0
    for storage, count in Counter(channel.storage for channel in header.channels).items():
        frame, skew = (re.search(rf"{mark}(\d+)", storage) for mark in "x:")
        rows = max(header.length or 1, int(skew[1]) if skew else 0)
        claimed += count * rows * (int(frame[1]) if frame else 1)
    if any(_format(channel) in ("508", "516", "524") for channel in header.channels):
        check_unpacked(2 * claimed, size)
    elif claimed > size:
        raise EcgjaxError(f"{_cut_short(files)}; copy it again")


def _cut_short(files: dict[str, Path]) -> str:
    names = some([file.name for file in files.values()])
    return f"{names} is damaged or shorter than the header says"


def _read_format16(files: dict[str, Path], width: int, start: int, end: int | None) -> np.ndarray:
    """The fast path for format 16 in one file, as in most databases. wfdb is many times slower."""
    (file,) = files.values()
    count = -1 if end is None else (end - start) * width
    words = np.fromfile(file, "<i2", count, offset=2 * start * width)
    if len(words) < max(count, width):
        raise EcgjaxError(f"{_cut_short(files)}; copy it again")
    return words[: len(words) // width * width].reshape(-1, width)


def _read_dat(
    files: dict[str, Path], header: Header, start: int, end: int | None, per_frame: int
) -> np.ndarray:
    """Read through wfdb. It only takes headers from disk, so it gets a minimal one and symlinks."""
    import wfdb  # slow to import, and Challenge data does without it

    links = {name: f"part{index}.dat" for index, name in enumerate(files)}
    lines = [f"record {len(header.channels)} 250 {header.length or ''}"]
    lines += [
        f"{links[c.file]} {c.storage} 200 {_BITS[_format(c)]} 0 {c.first} 0 0 s{i}"
        for i, c in enumerate(header.channels)
    ]
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "record.hea").write_text("\n".join(lines) + "\n")
        for name, file in files.items():
            Path(scratch, links[name]).symlink_to(file.resolve())
        try:
            signals = wfdb.rdrecord(
                f"{scratch}/record", start, end, physical=False, smooth_frames=False
            ).e_d_signal
        except Exception as error:  # wfdb raises many kinds, bare Exception among them
            raise EcgjaxError(f"{_cut_short(files)} ({brief(error)}); copy it again") from None
    if all(channel.per_frame == per_frame for channel in header.channels):
        return np.column_stack(signals)
    rows = np.arange(len(signals[0]) // header.channels[0].per_frame * per_frame)
    pairs = zip(signals, header.channels, strict=True)
    return np.column_stack([signal[rows * c.per_frame // per_frame] for signal, c in pairs])
