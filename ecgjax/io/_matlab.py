"""Opening MATLAB files."""

from pathlib import Path
from typing import Any

import scipy.io

from ecgjax._errors import EcgjaxError, brief


def load_variable(path: Path, name: str, simplify: bool = False) -> Any:
    """One variable of a v4 or v5 file, or None if it has none of that name."""
    try:
        with path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name], simplify_cells=simplify).get(name)
    except NotImplementedError:
        raise EcgjaxError(f"{path.name} is a MATLAB v7.3 file; save it with -v7") from None
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise EcgjaxError(
            f"{path.name} is cut short or not a MATLAB file ({brief(error)}); copy it again"
        ) from None
