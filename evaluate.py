"""Score a run or an ensemble: the same as `ecgjax evaluate`."""

import sys

from ecgjax.cli._main import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
