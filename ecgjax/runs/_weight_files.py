"""Named arrays in safetensors and .npz files. Neither is ever unpickled."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path

import ml_dtypes
import numpy as np
import safetensors.numpy

from ecgjax._errors import EcgjaxError, brief

Arrays = dict[str, np.ndarray]

_READ, _PICKLED = (".safetensors", ".npz"), (".pt", ".pth", ".ckpt", ".bin", ".pkl", ".pickle")
_DTYPES = {"BF16": ml_dtypes.bfloat16, "BOOL": bool} | {
    f"{kind.upper()}{8 * size}": f"<{kind}{size}" for kind in "fiu" for size in (1, 2, 4, 8)
}


def is_weight_file(path: Path) -> bool:
    return path.suffix.lower() in (*_READ, *_PICKLED) and not path.is_dir()


def read_weight_file(path: Path) -> Arrays:
    """A file that is no .npz is read as safetensors."""
    if path.suffix.lower() in _PICKLED:
        raise EcgjaxError(
            f"{path}: is a pickle, which could run any code; convert it in PyTorch with "
            "safetensors.torch.save_file(model.state_dict(), 'weights.safetensors')"
        )
    try:
        if path.suffix.lower() == ".npz":
            with np.lib.npyio.NpzFile(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
                return {name: np.asarray(array) for name, array in file.items()}
        return {
            name: np.frombuffer(x["data"], _DTYPES[x["dtype"]]).reshape(x["shape"])
            for name, x in sorted(safetensors.deserialize(path.read_bytes()))
        }
    except FileNotFoundError:
        raise EcgjaxError(f"{path}: no such file; check the path") from None
    except (safetensors.SafetensorError, zipfile.BadZipFile, ValueError, KeyError, TypeError) as x:
        raise EcgjaxError(f"{path}: damaged weights ({brief(x)}); restore it from a copy") from None


def as_safetensors(arrays: Mapping[str, np.ndarray]) -> bytes:
    return safetensors.numpy.save({name: np.asarray(x, order="C") for name, x in arrays.items()})
