"""Copy a finished run into the package, under one of the shipped models' names.

    python scripts/ship.py RUN NAME

The copy has the best checkpoint alone, and names none of the training machine's folders. It
names the records in each split, but not their labels. Its model card stays as it is: bring that
up to date yourself, for `ptbxl` with benchmarks/ptbxl_card.py.
"""

import shutil
import sys
from pathlib import Path

from ecgjax._files import file_sha256
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import FOLDER
from ecgjax.tasks._parts import Parts


def ship(source: Run, name: str) -> Path:
    if source.unfinished():
        sys.exit(f"{source.folder} has not finished training")
    folder, step = FOLDER / name, source.best.steps()[-1]
    variables, info = source.best_variables(), source.best.info(step)
    shutil.rmtree(folder / "checkpoints", ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    names = tuple(Path(data).name for data in source.manifest.data)
    parts = Parts(
        **{
            part: tuple(
                member.model_copy(update={"classes": None, "unknown": ()}) for member in members
            )
            for part, members in source.parts
        }
    )
    changes = {"data": names, "split_sha256": parts.digest()}
    copy = Run(folder, source.manifest.model_copy(update=changes))
    copy.write(parts)
    copy.best.save(step, variables, info)

    # Orbax notes the checkpoint's full path in its marks of success.
    saved, checksums = copy.best.folder / str(step), copy.best.info(step)["sha256"]
    for mark in saved.rglob("commit_success.txt"):
        mark.write_text("Checkpoint commit was successful\n")
        checksums[mark.relative_to(saved).as_posix()] = file_sha256(mark)
    copy.best.amend(step, {"sha256": checksums})
    return folder


if __name__ == "__main__":
    print(ship(Run.open(Path(sys.argv[1])), sys.argv[2]))
