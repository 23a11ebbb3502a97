"""Train a recipe, or run its sweep: the same as `ecgjax train`."""

import sys

from ecgjax.cli._main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
