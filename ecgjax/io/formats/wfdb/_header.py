"""WFDB headers, including the Challenge forms that the wfdb package refuses or misreads."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ecgjax._errors import EcgjaxError
from ecgjax._files import read_text
from ecgjax.io._limits import check_shape

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# Whatever follows the length is a start time, in one of several forms, which we do not use.
_RECORD_LINE = re.compile(
    rf"(?P<name>\S+) (?P<count>\d+)"
    rf"(?: (?P<fs>{_NUMBER})(?:/{_NUMBER}(?:\({_NUMBER}\))?)?(?: (?P<length>\d+)(?: .*)?)?)?"
)
_COUNT = r"[-+]?\d+(?:\.0*)?|nan"
# Each field needs those before it. The name may come early, unless it looks like a number.
_SIGNAL_LINE = re.compile(
    r"(?P<file>\S+) (?P<storage>\d+(?:x\d+)?(?::\d+)?(?:\+\d+)?)"
    rf"(?: (?P<gain>{_NUMBER})(?:\((?P<baseline>{_COUNT})\))?(?:/(?P<units>\S*))?"
    rf"(?: \d+(?: (?P<zero>{_COUNT})(?: (?P<first>{_COUNT})(?: (?P<checksum>{_COUNT})"
    r"(?P<block> \d+)?)?)?)?)?(?: (?P<name>(?(block).+|[^-+\d].*)))?)?",
    re.IGNORECASE,
)
_SEGMENT_LINE = re.compile(r"(?P<name>\S+) (?P<length>\d+)")
_DEFAULT_GAIN = 200.0
_MAX_LINE_CHARS = 2000


@dataclass(frozen=True)
class Channel:
    file: str
    storage: str  # the format, with any frame size, skew and offset, such as "16x1+24"
    gain: float
    baseline: int
    units: str | None
    first: int
    checksum: int  # 0 from writers that compute none
    name: str | None

    @property
    def per_frame(self) -> int:
        """Samples per frame. Bedside monitors store several of the ECG per slower signal's one."""
        return max(int(match[1]), 1) if (match := re.search(r"x(\d+)", self.storage)) else 1


class Segment(NamedTuple):
    name: str  # "~" for a gap
    length: int


@dataclass(frozen=True)
class Header:
    fs: float | None
    length: int | None
    channels: tuple[Channel, ...]
    comments: tuple[str, ...]
    segments: tuple[Segment, ...] = ()  # in place of channels

    def comment(self, key: str) -> str | None:
        """The value of the first `key: value` or `<key>: value` whose key fits the pattern."""
        pattern = re.compile(rf"(?i)^(?:{key}) ?:(.*)|<(?:{key})>:?((?:(?!<\w+>).)*)")
        match = next(filter(None, map(pattern.search, self.comments)), None)
        return (match[1] or match[2] or "").strip() if match else None


def read_header(path: Path) -> Header:
    lines = [" ".join(line.split()) for line in read_text(path, legacy=True).split("\n")]
    comments = tuple(line.lstrip("# ") for line in lines if line.startswith("#"))
    numbered = [(n, line) for n, line in enumerate(lines, 1) if line and line[0] != "#"]
    if not numbered:
        raise EcgjaxError("the header is empty; copy it again")

    record = _match(_RECORD_LINE, *numbered[0], "record")
    fs, length = float(record["fs"]) if record["fs"] else None, int(record["length"] or 0) or None
    if re.search(r"/\d+$", record["name"]) and all(
        " " not in line.partition(" ")[2] for _, line in numbered[1:2]
    ):
        listed = [_match(_SEGMENT_LINE, *line, "segment") for line in numbered[1:]]
        if not listed or record["name"].rpartition("/")[2] != str(len(listed)):
            raise EcgjaxError(
                f"the header announces {record['name']} and lists {len(listed)} segments; "
                "correct it or copy it again"
            )
        segments = (Segment(_beside(path, line["name"]), int(line["length"])) for line in listed)
        return Header(fs, length, (), comments, tuple(segments))
    check_shape(0, len(numbered) - 1)
    channels = tuple(_channel(path, _match(_SIGNAL_LINE, *line, "signal")) for line in numbered[1:])
    if not channels or len(channels) != int(record["count"]):
        raise EcgjaxError(
            f"the header announces {record['count']} signals and describes {len(channels)}; "
            "correct it or copy it again"
        )
    return Header(fs, length, channels, comments)


def _match(pattern: re.Pattern[str], number: int, line: str, kind: str) -> re.Match[str]:
    if len(line) <= _MAX_LINE_CHARS and (match := pattern.fullmatch(line)):
        return match
    raise EcgjaxError(
        f"line {number} is not a WFDB {kind} line: {line[:60]!r}; correct it or copy it again"
    )


def _beside(header: Path, name: str) -> str:
    """Strip any folder that a writer left in a file name. Only the header's siblings are opened."""
    if "/" not in name and "\\" not in name:
        return name
    *folders, base = re.split(r"[/\\]", name)
    near = (header.parent / f"{base}{suffix}" for suffix in ("", ".hea", ".mat", ".dat"))
    if ".." in folders or not any(map(Path.is_file, near)):
        raise EcgjaxError(
            f"the header names {name!r}, outside its folder; keep the record's files together"
        )
    return base


def _channel(path: Path, line: re.Match[str]) -> Channel:
    def count(field: str, default: int) -> int:
        text = line[field]
        return default if not text or text[0] in "nN" else int(text.partition(".")[0])

    zero = count("zero", 0)
    return Channel(
        file=_beside(path, line["file"]),
        storage=line["storage"],
        gain=float(line["gain"] or 0) or _DEFAULT_GAIN,
        baseline=count("baseline", zero),
        units=line["units"] or None,
        first=count("first", zero),
        checksum=count("checksum", 0),
        name=line["name"],
    )
