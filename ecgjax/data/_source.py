"""Conditioned signals on disk, as a TFDS data set in ArrayRecord format. No TensorFlow is used."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, brief
from ecgjax.data._raw_records import RawRecords

_NAME, _SPLIT = "ecg", "records"
SHARD = f"{_NAME}-{_SPLIT}.array_record-00000-of-00001"
_OPTIONS = "group_size:1,uncompressed"  # for random access


def write_source(folder: Path, signals: Iterable[tuple[str, np.ndarray]], leads: int) -> None:
    """Write (id, signal) pairs as they come. A TFDS builder would first gather them in memory."""
    import tensorflow_datasets as tfds  # slow to import, and prediction needs none of it
    from array_record.python.array_record_module import ArrayRecordWriter

    signal_feature = tfds.features.Tensor(shape=(None, leads), dtype=np.float32, encoding="bytes")
    features = tfds.features.FeaturesDict({"id": tfds.features.Text(), "signal": signal_feature})
    count = 0
    with _writing(folder), closing(ArrayRecordWriter(str(folder / SHARD), _OPTIONS)) as writer:
        for name, signal in signals:
            writer.write(_serialized(name, signal))
            count += 1

    identity = tfds.core.DatasetIdentity(_NAME, tfds.core.Version("1.0.0"), str(folder), __name__)
    info = tfds.core.DatasetInfo(builder=identity, features=features)
    info.set_file_format("array_record")
    info.set_splits(tfds.core.SplitDict([tfds.core.SplitInfo(_SPLIT, [count], num_bytes=0)]))
    info.write_to_directory(folder)


def _serialized(name: str, signal: np.ndarray) -> bytes:
    """The same bytes as `features.serialize_example`, in a fraction of its time."""
    from tensorflow_datasets.proto import tf_example_pb2

    example = tf_example_pb2.Example()
    fields = example.features.feature
    fields["id"].bytes_list.value.append(name.encode())
    fields["signal"].bytes_list.value.append(signal.tobytes())
    return example.SerializeToString()


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # how ArrayRecord reports a full disk
        raise EcgjaxError(
            f"{folder}: cannot be prepared ({brief(error)}); make room, or set ECGJAX_CACHE"
        ) from None


class Source:
    """Random access to the signals by id, from any thread. `names` are in the written order."""

    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        import tensorflow_datasets as tfds
        from tensorflow_datasets.proto import tf_example_pb2

        self.folder, self._parse = folder, tf_example_pb2.Example.FromString
        builder = tfds.builder_from_directory(folder)
        # TFDS's decoding would take as long as the reading.
        raw = tfds.decode.DeserializeMethod.RAW_BYTES
        self._records = builder.as_data_source(_SPLIT, deserialize_method=raw)
        self._leads = builder.info.features["signal"].shape[1]
        self._positions = {name: position for position, name in enumerate(names)}
        self._raw = RawRecords(folder / SHARD)
        self._checked: dict[str, tuple[int, int] | None] = {}  # byte offset, and samples

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self.folder, list(self._positions))

    def read_unchecked(self, name: str) -> np.ndarray:
        """Read a signal for training. Once its checksum has passed, later reads skip the check."""
        if known := self._checked.get(name):
            signal = np.empty((known[1], self._leads), np.float32)
            return signal if self._raw.read_into(signal, known[0]) else self[name]
        signal, from_end = self._read(name)
        if name not in self._checked:
            self._checked[name], copy = None, np.empty_like(signal)
            position = self._positions[name]
            for end in self._raw.ends[position : position + 1]:
                if self._raw.read_into(copy, end - from_end) and np.array_equal(copy, signal):
                    self._checked[name] = end - from_end, len(signal)
        return signal

    def __getitem__(self, name: str) -> np.ndarray:
        return self._read(name)[0]

    def _read(self, name: str) -> tuple[np.ndarray, int]:
        """The signal, and how many bytes before its record's end it starts."""
        try:
            record = self._records[self._positions[name]]
            fields = self._parse(record).features.feature
            if fields["id"].bytes_list.value[0] == name.encode():
                data = fields["signal"].bytes_list.value[0]
                signal = np.frombuffer(data, np.float32).reshape(-1, self._leads)
                return signal, len(record) - record.find(data[:256])
        except (RuntimeError, IndexError, OSError):
            pass
        raise EcgjaxError(
            f"{self.folder}: the prepared data is damaged; "
            "delete that folder and run the command again"
        )
