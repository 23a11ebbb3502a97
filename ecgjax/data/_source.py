"""Conditioned signals on disk, as a TFDS data set in ArrayRecord format. No TensorFlow is used."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordWriter

_NAME, _SPLIT = "ecg", "records"
SHARD = f"{_NAME}-{_SPLIT}.array_record-00000-of-00001"


def write_source(folder: Path, signals: Iterable[tuple[str, np.ndarray]], leads: int) -> None:
    """Write (id, signal) pairs as they come. A TFDS builder would first gather them in memory."""
    signal_feature = tfds.features.Tensor(shape=(None, leads), dtype=np.float32, encoding="bytes")
    features = tfds.features.FeaturesDict({"id": tfds.features.Text(), "signal": signal_feature})
    count = 0
    writer = ArrayRecordWriter(str(folder / SHARD), "group_size:1,uncompressed")
    try:
        for name, signal in signals:
            encoded = name.encode(errors="backslashreplace")
            writer.write(features.serialize_example({"id": encoded, "signal": signal}))
            count += 1
    finally:
        writer.close()

    identity = tfds.core.DatasetIdentity(_NAME, tfds.core.Version("1.0.0"), str(folder), __name__)
    info = tfds.core.DatasetInfo(builder=identity, features=features)
    info.set_file_format("array_record")
    info.set_splits(tfds.core.SplitDict([tfds.core.SplitInfo(_SPLIT, [count], num_bytes=0)]))
    info.write_to_directory(folder)


class Source:
    """Random access to the signals, from any thread."""

    def __init__(self, folder: Path) -> None:
        self._records = tfds.builder_from_directory(folder).as_data_source(_SPLIT)
        self[0]  # opens the file, which then outlives a rebuild by another job

    def __getitem__(self, position: int) -> np.ndarray:
        return self._records[position]["signal"]
