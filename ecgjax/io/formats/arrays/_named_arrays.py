"""Finding the signal and its metadata among the variables of a MATLAB, NumPy or HDF5 file."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._leads import STANDARD_LEADS
from ecgjax.config._data_keys import Hints
from ecgjax.io._demographics import patient_id
from ecgjax.io._limits import MAX_CHANNELS
from ecgjax.io._record import SIMULATOR
from ecgjax.io._signals import Stored, given_leads
from ecgjax.io.formats._sample_table import stored_grid, upright
from ecgjax.io.text._column_titles import Title, is_ecg, is_lead, is_time, parse_title

SIGNAL_NAME = "val|e[ck]g(.?(data|signal))?|(p.?)?sig(nals?)?|data|samples|tracings?"
_RATE = "fs|sr|srate|sfreq|(sample|sampling).?(rate|freq(uency)?)"
_NAMES = "(leads?|channels?|ch|sig|signal)(.?(names?|labels?))?|labels|names|columns"
_CPSC = Hints(fs=500, units="mV", leads=STANDARD_LEADS)  # the original release states none

Variables = Mapping[str, Any]


def stored_variables(nested: Variables, hints: Hints) -> Stored:
    variables = dict(_flattened(nested))
    arrays = {
        path: value
        for path, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size > 1
    }
    times = {path: arrays.pop(path).ravel() for path in list(arrays) if is_time(_title(path).name)}
    by_lead = [p for p, a in arrays.items() if is_lead(_title(p).name) and a.size == max(a.shape)]
    source, warnings = ("", []) if by_lead else _pick_signal(arrays)
    if by_lead:
        if len({arrays[path].size for path in by_lead}) > 1:
            raise EcgjaxError(f"its leads {some(by_lead)} differ in length; save them alike")
        table = np.column_stack([arrays[path].ravel() for path in by_lead])
        titles = list(map(_title, by_lead))
    else:
        names = _texts(_fact(variables, _NAMES, text=True))
        table = upright(arrays[source], len(names) or len(given_leads(hints)))
        titles = _titles(names, _title(source), table.shape[1])
    units = _texts(_fact(variables, "units?", text=True))
    if len(units) in (1, len(titles)):
        titles = [Title(t.name, t.units or units[i % len(units)]) for i, t in enumerate(titles)]
    if clock := next((path for path in times if len(times[path]) == len(table)), None):
        table, titles = np.column_stack([times[clock], table]), [_title(clock), *titles]

    stored = stored_grid(table, titles, hints, _rate(variables))
    stored.facts = {"age": _fact(variables, "age"), "sex": _fact(variables, "sex|gender")}
    stored.facts["simulated"] = _texts(_fact(variables, "source", text=True)) == [SIMULATOR]
    stored.facts["patient"] = patient_id(_fact(variables, "(patient|subject)(.?id)?"))
    stored.warnings += warnings
    if source == "ECG.data":
        stored.usual = _CPSC
        unstated = not (stored.fs or hints.fs) or not (units or hints.units)
        if unstated and not {"ECG.age", "ECG.sex"} <= variables.keys():
            stored.warnings.append("CPSC2018's 500 Hz and mV are assumed where not stated")
    if source == "val":
        stored.remedy = ", or put its .hea beside it"
    return stored


def _flattened(variables: Variables, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _title(path: str) -> Title:
    return parse_title(path.rpartition(".")[2])


def _pick_signal(arrays: dict[str, np.ndarray]) -> tuple[str, list[str]]:
    """Pick the signal array: one with a conventional name, or else the largest."""
    if "ECG.data" in arrays:
        return "ECG.data", []
    if not arrays:
        raise EcgjaxError("holds no array of real numbers; save the samples as one, named signal")
    long = [path for path, array in arrays.items() if array.size > MAX_CHANNELS] or list(arrays)
    named = [path for path in long if re.fullmatch(SIGNAL_NAME, _title(path).name or "", re.I)]
    best, *rest = sorted(named or long, key=lambda path: -arrays[path].size)
    if rest and arrays[rest[0]].size == arrays[best].size:
        raise EcgjaxError(f"holds several signals ({some([best, *rest])}); save one in each file")
    others = [path for path in long if path != best]
    return best, [f"left out the arrays beside {best}: {some(others)}"] if others else []


def _titles(names: list[str], array: Title, columns: int) -> list[Title]:
    if len(names) == columns:
        return [Title(title.name, title.units or array.units) for title in map(parse_title, names)]
    if any(map(is_ecg, names)):
        raise EcgjaxError(f"has {columns} columns for {len(names)} lead names; correct the names")
    return [Title(None, array.units)] * columns


def _fact(variables: Variables, pattern: str, text: bool = False) -> Any:
    for path, value in variables.items():
        if re.fullmatch(pattern, path.rpartition(".")[2], re.I) and (not text or _texts(value)):
            return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return None


def _texts(value: Any) -> list[str]:
    """The strings in a list, a character matrix, or one comma-separated string."""
    items = value.ravel()[: MAX_CHANNELS + 1].tolist() if isinstance(value, np.ndarray) else value
    items = items if isinstance(items, list) else [items]
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    if not all(isinstance(item, str) for item in texts):
        return []
    return [part.strip() for part in (texts[0].split(",") if len(texts) == 1 else texts)]


def _rate(variables: Variables) -> float | None:
    if (value := _fact(variables, f"({_RATE})(.?hz)?")) is None:
        return None
    try:
        (fs,) = np.unique(np.asarray(value, float))
        if 0 < fs < np.inf:
            return float(fs)
    except (TypeError, ValueError):
        pass
    raise EcgjaxError(f"the sampling rate {str(value)[:40]} is not one number above 0; correct it")
