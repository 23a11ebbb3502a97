"""The HTML report of a Holter analysis: its tables, and an ECG strip for each finding."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from ecgjax._leads import numbered_repeats
from ecgjax.evaluation.scoring._tables import Table
from ecgjax.holter._analysis import Analysis
from ecgjax.holter._analysis_plots import KIND_COLOURS, analysis_plots, beat_colour
from ecgjax.holter._episodes import CRITICAL, KINDS, Episode
from ecgjax.plot._page import render_page
from ecgjax.plot._paper import Strip
from ecgjax.plot._svg_paper import Note, svg_paper
from ecgjax.signal._filters import band_pass, fill_gaps

_STRIP_S = 8.0
_MAX_STRIPS_PER_KIND, _MAX_GAP_STRIPS = 50, 20


class Finding(NamedTuple):
    anchor: str
    title: str
    strip: Markup


def clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def _number(value: float | None, digits: int = 0) -> str:
    return "n/a" if value is None else f"{value:,.{digits}f}"


def _percent(share: float | None) -> str:
    return _number(share and 100 * share, 1)


def analysis_tables(result: Analysis) -> list[Table]:
    summary = result.summary
    rates = (summary[f"{kind}_bpm"] for kind in ("mean", "lowest_minute", "highest_minute"))
    overall = [
        ["Length", "Analysed", "Beats", "Mean rate", "Slowest minute", "Fastest", "Longest RR, s"],
        [
            *(clock(summary[key]) for key in ("duration_s", "analysed_s")),
            *map(_number, (summary["beats"], *rates)),
            _number(summary["longest_interval_s"], 2),
        ],
    ]
    burden = [["Class", "Beats", "Per cent", "Per hour", "Longest run"]] + [
        [
            name,
            _number(row["beats"]),
            _number(row["share"] and 100 * row["share"], 2),
            _number(row["per_hour"], 1),
            _number(row["longest_run"]),
        ]
        for name, row in summary["classes"].items()
    ]
    kinds = [
        [kind, _number(row["count"]), clock(row["total_s"]), _number(row["longest_s"], 1)]
        for kind, row in summary["episodes"].items()
        if row["count"]
    ]
    figures = {
        "AF burden, %": _percent(summary["af_burden"]),
        "SDNN, ms": _number(summary["sdnn_ms"]),
        "RMSSD, ms": _number(summary["rmssd_ms"]),
        "pNN50, %": _percent(summary["pnn50"]),
    }
    tables = [overall, burden, [list(figures), list(figures.values())]]
    if kinds:
        place = 0 if kinds[0][0] in CRITICAL else len(tables)
        tables.insert(place, [["Episodes", "Count", "In all", "Longest, s"], *kinds])
    if scores := summary.get("ec57"):
        rows = (
            [k, _number(v["n"]), _percent(v["sensitivity"]), _percent(v["precision"])]
            for k, v in scores.items()
        )
        tables.append([["By EC57", "Beats", "Sensitivity, %", "Precision, %"], *rows])
    return tables


def render_analysis(result: Analysis) -> str:
    findings = {kind: list(_episode_findings(result, kind)) for kind in KINDS}
    return render_page(
        "ecgjax.holter",
        "analysis.html",
        analysis_plots(result),
        result=result,
        tables=analysis_tables(result),
        hours=_hourly_table(result),
        meanings=KINDS,
        findings={kind: strips for kind, strips in findings.items() if strips},
        examples=list(_example_beats(result)),
        gaps=list(_gap_findings(result)),
    )


def _hourly_table(result: Analysis) -> Table:
    others = result.classes[1:]
    head = ["From", "Analysed", "Beats", "Mean rate", *others, "AF", "Runs", "Pauses"]
    return [head] + [
        [
            *(clock(row[key]) for key in ("start_s", "analysed_s")),
            *map(_number, (sum(row["beats"].values()), row["mean_bpm"])),
            *(_number(row["beats"][name]) for name in others),
            clock(row["af_s"]),
            *(_number(row["episodes"].get(kind, 0)) for kind in ("run", "pause")),
        ]
        for row in result.summary["hours"]
    ]


def _episode_findings(result: Analysis, kind: str) -> Iterator[Finding]:
    """Strips of one kind of episode: the longest, the fastest or slowest, the rest by length."""
    of_kind = [episode for episode in result.episodes if episode.kind == kind]
    of_kind.sort(
        key=lambda e: (
            (-e.beats, -e.rate_bpm) if kind in ("run", "S run", "couplet") else (-e.duration_s, 0)
        )
    )
    is_slow = kind in ("bradycardia", "pause")
    extreme = (min if is_slow else max)(of_kind, key=lambda e: e.rate_bpm, default=None)
    ranked: list[Episode] = list(dict.fromkeys([*of_kind[:1], *filter(None, [extreme]), *of_kind]))
    for rank, episode in enumerate(ranked[:_MAX_STRIPS_PER_KIND]):
        title = f"{clock(episode.start_s)}, for {episode.duration_s:,.1f} s"
        title += (
            ""
            if kind == "pause" or not episode.beats
            else f": {episode.beats:,} beats at {episode.rate_bpm:.0f} a minute"
        )
        # A long episode is shown a little way in, where its rhythm is established.
        centre_s = episode.start_s + min(episode.duration_s / 2, 3.0)
        strip = _strip(result, centre_s, f"{kind} at {title}", episode)
        yield Finding(f"{kind.replace(' ', '-')}-{rank + 1}", title, strip)


def _example_beats(result: Analysis) -> Iterator[Finding]:
    """Each class's most confident beat, and a median one, so that the strips do not flatter."""
    for index, name in reversed(list(enumerate(result.classes))):
        beats = np.flatnonzero(result.labels == index)
        beats = beats[np.argsort(-result.probabilities[beats, index], kind="stable")]
        picks = {
            "The surest": beats[:1],
            "A middling": beats[1:][len(beats) // 2 :][: min(index, 1)],
        }
        for kind, (beat,) in ((kind, pick) for kind, pick in picks.items() if len(pick)):
            time_s, prob = result.samples[beat] / result.fs, result.probabilities[beat, index]
            title = f"{kind} {name} beat, at {clock(time_s)}, with probability {prob:.2f}"
            yield Finding(f"beat-{beat}", title, _strip(result, time_s, title))


def _gap_findings(result: Analysis) -> Iterator[Finding]:
    for gap in sorted(result.gaps, key=lambda gap: gap.start - gap.end)[:_MAX_GAP_STRIPS]:
        start_s, seconds = gap.start / result.fs, (gap.end - gap.start) / result.fs
        title = f"{clock(start_s)}, for {seconds:,.1f} s: {gap.cause}"
        yield Finding(
            f"gap-{gap.start}", title, _strip(result, start_s + min(seconds / 2, 3.0), title)
        )


def _strip(result: Analysis, centre_s: float, title: str, episode: Episode | None = None) -> Markup:
    fs, recording = result.fs, result.recording
    length = round(_STRIP_S * fs)
    start = max(min(round(centre_s * fs) - length // 2, recording.length - length), 0)
    have = numbered_repeats(recording.start.leads)
    names = [lead for lead in result.leads if lead in have][:3] or have[:1]
    raw = recording.read(start, start + length)[:, list(map(have.index, names))]
    signal = np.where(np.isfinite(raw), band_pass(fill_gaps(raw), fs, (0.5, 0.0)), np.nan)
    inside = slice(*np.searchsorted(result.samples, [start, start + length]))
    notes = [
        Note((sample - start) / fs, result.classes[label], beat_colour(result.classes, label))
        for sample, label in zip(result.samples[inside], result.labels[inside], strict=True)
    ]
    near = (gap for gap in result.gaps if gap.start < start + length and gap.end > start)
    shaded = [((gap.start - start) / fs, (gap.end - start) / fs, "#555") for gap in near]
    if episode:
        span_s = episode.start_s - start / fs - 0.12, episode.end_s - start / fs + 0.12
        shaded.append((*span_s, KIND_COLOURS[episode.kind]))
    strips = [Strip(name, row, 0, signal[:, row]) for row, name in enumerate(names)]
    gain = 10 if np.fmax.reduce(np.abs(signal), None, initial=0) < 2 else 5
    return svg_paper(strips, fs, _STRIP_S, title, 22, gain, notes, shaded)
