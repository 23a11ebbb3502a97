"""Ingesting a device's chunks, each exactly once.

A server reads the stream's state, works on the chunk without holding any lock, and then stores
the chunk, its response and the new state in one transaction, if the stream has not moved meanwhile.
"""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
import sqlalchemy as sa

from ecgjax._errors import EcgjaxError
from ecgjax._leads import canonical_lead
from ecgjax.holter._monitor import Monitor, Step
from ecgjax.io._read import make_hints
from ecgjax.io._record import millivolts_per
from ecgjax.io._recording import CHECKED_SAMPLES
from ecgjax.web._refusal import Refusal
from ecgjax.web._requests import NewChunk, NewStream
from ecgjax.web._served import Served
from ecgjax.web._shapes import Chunk, Stream
from ecgjax.web.storage._database import Database, inserted, now
from ecgjax.web.storage._streams import LONGEST_CHUNK_S, beats_of, gap_of, load_stream, to_json_list
from ecgjax.web.storage._tables import beats, chunks, dropouts, episodes, streams

_MAX_LOSS_S = 300


class Intake:
    def __init__(self, database: Database, served: Served) -> None:
        self._database, self._served = database, served
        self._monitor, self._model = served.monitor, served.monitor_model

    def start(self, new: NewStream) -> Stream:
        make_hints(None, new.units, None)  # or refuse them
        row = {
            **new.model_dump(),
            **dict.fromkeys(("next_number", "furthest", "received", "lost", "denoised"), 0),
            **dict.fromkeys(("started_at", "updated_at"), now()),
            "lead": canonical_lead(new.lead),
            "model_id": self._model.id,
            "finished": False,
            "beats": dict.fromkeys(self._model.classes, 0),
            "state": self._monitor.start(new.fs, new.lead),
        }
        with self._database.writing() as connection:
            return load_stream(connection, inserted(connection, streams, row))

    def take(self, number: int, chunk: NewChunk) -> Chunk:
        while True:  # again only if another request has added to the stream in the meantime
            with self._database.reading() as connection:
                stream = load_stream(connection, number)
                samples = _in_millivolts(stream, chunk)
                if chunk.number < stream.next_number:
                    return _repeat_response(connection, stream, chunk, samples)
                query = sa.select(streams.c.state, streams.c.denoised).filter_by(id=number)
                state, denoised = connection.execute(query).one()
            monitor = self._monitor_if_in_order(stream, chunk)
            signal = np.concatenate([np.full(chunk.lost_samples, np.nan, np.float32), samples])
            step = monitor.step(stream.fs, stream.lead, state, signal, chunk.last)
            with self._database.writing() as connection:
                if _store(connection, stream, chunk, samples, step, denoised):
                    return _response(connection, stream, _row(connection, stream, chunk), False)

    def _monitor_if_in_order(self, stream: Stream, chunk: NewChunk) -> Monitor:
        expected = stream.next_number
        if stream.finished:
            raise Refusal(409, f"stream {stream.id} has had its last chunk; start a new stream")
        if not (monitor := self._served.monitor_for(stream.model)):
            raise Refusal(
                409,
                f"stream {stream.id} began with other models than this server's; send it to a "
                "server that has them, or start a new stream",
            )
        if chunk.number > expected and not chunk.lost_samples:
            with self._database.writing() as connection:
                further = (streams.c.id == stream.id) & (streams.c.furthest < chunk.number)
                connection.execute(streams.update().where(further).values(furthest=chunk.number))
            missing = (
                f"chunks {expected} to {chunk.number - 1} are"
                if chunk.number > expected + 1
                else f"chunk {expected} is"
            )
            raise Refusal(
                409,
                f"there is a gap: {missing} missing, so chunk {chunk.number} was not stored; go on "
                f"from {expected}, or send it again with the gap's length as lost_samples",
                next_number=expected,
            )
        return monitor


def _in_millivolts(stream: Stream, chunk: NewChunk) -> np.ndarray:
    if len(chunk.samples) > LONGEST_CHUNK_S * stream.fs:
        raise Refusal(413, f"chunk {chunk.number} is over the limit of {LONGEST_CHUNK_S} s; cut it")
    if chunk.lost_samples > _MAX_LOSS_S * stream.fs:
        raise EcgjaxError(f"a gap may last {_MAX_LOSS_S} s at most; start a new stream")
    if not chunk.samples and not chunk.last:
        raise EcgjaxError(f"chunk {chunk.number} has no samples; only the last may be empty")
    # What float32 cannot hold must be refused as too large, and not taken as missing.
    values = np.array(chunk.samples, float).clip(-1e20, 1e20)
    return (values * (millivolts_per(stream.units) or 1)).astype("<f4")


def _store(
    connection: sa.Connection,
    stream: Stream,
    chunk: NewChunk,
    samples: np.ndarray,
    step: Step,
    denoised: int,
) -> bool:
    start, counts = stream.received + chunk.lost_samples, Counter(stream.beats)
    counts.update(beat.label for beat in step.beats)
    unmoved = streams.update().filter_by(id=stream.id, next_number=stream.next_number)
    moved = unmoved.values(
        updated_at=now(),
        next_number=chunk.number + 1,
        received=start + len(samples),
        lost=stream.lost + chunk.lost_samples,
        denoised=denoised + len(step.denoised),
        finished=chunk.last,
        beats=dict(counts),
        state=step.state,
        **_extremes(connection, stream, samples),
    )
    if not connection.execute(moved).rowcount:
        return False
    row = {
        "stream_id": stream.id,
        "number": chunk.number,
        "skipped": chunk.number - stream.next_number,
        "lost": chunk.lost_samples,
        "start": start,
        "last": chunk.last,
        "samples": samples.tobytes(),
        "denoised_start": denoised,
        "denoised": step.denoised.astype("<f4").tobytes(),
        "dropouts": list(map(dataclasses.asdict, step.gaps)),
        "episodes": list(map(dataclasses.asdict, step.episodes)),
    }
    connection.execute(chunks.insert(), row)
    if step.beats:
        owner = {"stream_id": stream.id, "chunk": chunk.number}
        connection.execute(beats.insert(), [owner | vars(beat) for beat in step.beats])
    for gap in step.gaps:
        connection.execute(dropouts.delete().filter_by(stream_id=stream.id, start=gap.start))
        connection.execute(dropouts.insert(), {"stream_id": stream.id, **dataclasses.asdict(gap)})
    for e in step.episodes:
        start, end = round(e.start_s * stream.fs), round(e.end_s * stream.fs)
        key = {"stream_id": stream.id, "start": start}
        former = episodes.c.kind.in_([e.kind, "couplet"] if e.kind == "run" else [e.kind])
        connection.execute(episodes.delete().filter_by(**key).where(former))
        connection.execute(episodes.insert(), {**key, "kind": e.kind, "end": end, "beats": e.beats})
    return True


def _extremes(connection: sa.Connection, stream: Stream, samples: np.ndarray) -> dict[str, float]:
    """The range of the stream's start, as `analyze` checks it, or else of its first live signal."""
    query = sa.select(streams.c.lowest, streams.c.highest).filter_by(id=stream.id)
    low, high = connection.execute(query).one()
    known = np.append(samples[~np.isnan(samples)], [] if low is None else [low, high])
    if not known.size or (low != high and stream.received >= CHECKED_SAMPLES):
        return {}
    return {"lowest": float(known.min()), "highest": float(known.max())}


def _row(connection: sa.Connection, stream: Stream, chunk: NewChunk) -> Any:
    query = chunks.select().filter_by(stream_id=stream.id, number=chunk.number)
    return connection.execute(query).first()


def _repeat_response(
    connection: sa.Connection, stream: Stream, chunk: NewChunk, samples: np.ndarray
) -> Chunk:
    if not (row := _row(connection, stream, chunk)):
        cause = "was given up as lost, and comes too late"
    elif (row.lost, row.last) != (chunk.lost_samples, chunk.last) or not np.array_equal(
        np.frombuffer(row.samples, "<f4"), samples, equal_nan=True
    ):
        cause = "is stored with other content"
    else:
        return _response(connection, stream, row, True)
    expected = stream.next_number
    raise Refusal(409, f"chunk {chunk.number} {cause}; go on from {expected}", next_number=expected)


def _response(connection: sa.Connection, stream: Stream, row: Any, repeated: bool) -> Chunk:
    """Build a chunk's response from what is stored, so that a repeat gets the same one."""
    return Chunk(
        number=row.number,
        repeated=repeated,
        gap=gap_of(row),
        denoised_start=row.denoised_start,
        denoised=to_json_list(np.frombuffer(row.denoised, "<f4")),
        beats=beats_of(connection, stream, beats.c.chunk == row.number),
        dropouts=row.dropouts,
        episodes=row.episodes or [],
    )
