"""WFDB headers, including the Challenge forms that the wfdb package refuses or misreads."""

import re
from dataclasses import dataclass
from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import read_text

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# Whatever follows the length is a start time, in one of several forms, which we do not use.
_RECORD_LINE = re.compile(
    rf"(?P<name>\S+) (?P<count>\d+)"
    rf"(?: (?P<fs>{_NUMBER})(?:/{_NUMBER}(?:\({_NUMBER}\))?)?(?: (?P<length>\d+)(?: .*)?)?)?"
)
_COUNT = r"[-+]?\d+(?:\.0*)?|nan"
# Each field needs those before it. A name may come early, if it cannot be taken for a number.
_SIGNAL_LINE = re.compile(
    r"(?P<file>\S+) (?P<storage>\d+(?:x\d+)?(?::\d+)?(?:\+\d+)?)"
    rf"(?: (?P<gain>{_NUMBER})(?:\((?P<baseline>{_COUNT})\))?(?:/(?P<units>\S+))?"
    rf"(?: \d+(?: (?P<zero>{_COUNT})(?: (?P<first>{_COUNT})(?: (?P<checksum>{_COUNT})"
    r"(?P<block> \d+)?)?)?)?)?(?: (?P<name>(?(block).+|[^-+\d].*)))?)?",
    re.IGNORECASE,
)
_DEFAULT_GAIN = 200.0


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


@dataclass(frozen=True)
class Header:
    fs: float | None
    length: int | None
    channels: tuple[Channel, ...]
    comments: tuple[str, ...]

    def comment(self, key: str) -> str | None:
        """The value of the first comment of the form `key: value`."""
        pairs = (comment.partition(":") for comment in self.comments)
        return next((v.strip() for k, _, v in pairs if k.strip().lower() == key), None)


def read_header(path: Path) -> Header:
    lines = [" ".join(line.split()) for line in read_text(path, legacy=True).split("\n")]
    comments = tuple(line.lstrip("# ") for line in lines if line.startswith("#"))
    numbered = [(n, line) for n, line in enumerate(lines, 1) if line and line[0] != "#"]
    if not numbered:
        raise EcgjaxError("the header is empty; copy it again")

    record = _match(_RECORD_LINE, *numbered[0], "record")
    if "/" in record["name"]:
        raise EcgjaxError("multi-segment records are not supported; read each segment's header")
    channels = tuple(_channel(_match(_SIGNAL_LINE, *line, "signal")) for line in numbered[1:])
    if not channels or len(channels) != int(record["count"]):
        raise EcgjaxError(
            f"the header announces {record['count']} signals and describes {len(channels)}; "
            "correct it or copy it again"
        )
    fs = float(record["fs"]) if record["fs"] else None
    return Header(fs, int(record["length"] or 0) or None, channels, comments)


def _match(pattern: re.Pattern[str], number: int, line: str, kind: str) -> re.Match[str]:
    if match := pattern.fullmatch(line):
        return match
    raise EcgjaxError(
        f"line {number} is not a WFDB {kind} line: {line[:60]!r}; correct it or copy it again"
    )


def _channel(line: re.Match[str]) -> Channel:
    if re.search(r"[/\\]", line["file"]):
        raise EcgjaxError(
            f"the header names {line['file']!r}, outside its folder; keep the signal file beside it"
        )

    def count(field: str, default: int) -> int:
        text = (line[field] or "nan").lower()
        return default if text == "nan" else int(text.split(".")[0])

    zero = count("zero", 0)
    return Channel(
        file=line["file"],
        storage=line["storage"],
        gain=float(line["gain"] or 0) or _DEFAULT_GAIN,
        baseline=count("baseline", zero),
        units=line["units"],
        first=count("first", zero),
        checksum=count("checksum", 0),
        name=line["name"],
    )
