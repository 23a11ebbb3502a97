"""Writing a run's log and checkpoints, which only the first host does."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Self

from ecgjax._errors import EcgjaxError, brief
from ecgjax.runs._log import Log, Row
from ecgjax.runs._run import Run
from ecgjax.runs._selection import Selection
from ecgjax.runtime._hosts import is_first, together
from ecgjax.runtime._lock import confirm
from ecgjax.training._step import State

Callback = Callable[[int, Row], object]

_ONE_SAVE_AT_A_TIME = threading.Lock()  # Orbax mixes up the saves of runs that train side by side


class Writer:
    """Writes the log, and checkpoints in the background, one at a time.

    A write error must not interrupt one host alone. It sets `failed`, and the next `wait`, which
    all hosts call together, raises it on each.
    """

    def __init__(
        self, run: Run, step: int, selection: Selection, callbacks: Sequence[Callback] = ()
    ) -> None:
        self._callbacks = callbacks
        self._run, self.folder = run, run.folder  # a local one, for the profiler
        self._saved = step, selection  # the newest checkpoint, which is known to be intact
        self._saving: Future[None] | None = None
        self._error: EcgjaxError | None = None
        self._thread = ThreadPoolExecutor(1, "checkpoint")
        self._files = ExitStack()

    def __enter__(self) -> Self:
        if is_first():
            step, selection = self._saved
            with self._recording_errors():
                self._log = Log(self._run.folder, step, selection.validated)
                self._files.callback(self._log.close)
                self.folder = self._log.folder
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()  # whatever ends the training, a checkpoint under way is completed
        with suppress(OSError):  # each line of the log was flushed, and any error recorded, before
            self._files.close()

    @property
    def failed(self) -> bool:
        saving = self._saving
        return bool(self._error or (saving and saving.done() and saving.exception()))

    def log(self, step: int, values: Row, is_plotted: bool = True) -> None:
        if is_first() and not self._error:
            with self._recording_errors():
                self._log.write(step, values, is_plotted)
                self._call_back(step, values)

    def _call_back(self, step: int, values: Row) -> None:
        try:
            for callback in self._callbacks:
                callback(step, dict(values))
        except Exception as error:  # whatever the user's code raises
            raise EcgjaxError(
                f"a callback failed at step {step} ({type(error).__name__}: {brief(error)}); "
                "correct it, and the same call resumes from the last checkpoint"
            ) from error

    def save(self, state: State, selection: Selection) -> None:
        """Start saving `state`, a copy in host memory. Only the previous save is waited for."""
        self.wait()
        if is_first() and (int(state.step), selection) != self._saved:
            self._saving = self._thread.submit(self._write_in_turn, state, selection)

    def wait(self) -> None:
        with together():
            if self._saving:
                with self._recording_errors():
                    self._saving.result()
            if self._error:
                raise self._error

    def _write_in_turn(self, state: State, selection: Selection) -> None:
        with _ONE_SAVE_AT_A_TIME:
            self._write(state, selection)

    def _write(self, state: State, selection: Selection) -> None:
        """Write in an order that leaves a checkpoint and its best weights after any kill."""
        run, step, (earlier_step, earlier) = self._run, int(state.step), self._saved
        confirm(run.folder)
        self._log.store()
        info = {"step": step, **selection.model_dump()}
        if selection.best_step != earlier.best_step:
            tuned = {
                key: info[key] for key in ("thresholds", "calibration", "risks") if info.get(key)
            }
            run.best.save(step, state.average or state.variables, {**selection.best, **tuned})
        if step == earlier_step:  # a stop came between this step and its validation
            run.latest.amend(step, info)
        else:
            run.latest.save(step, state, info)
            run.latest.keep_only([earlier_step, step])
            run.best.keep_only([earlier.best_step, selection.best_step])
        self._saved = step, selection

    @contextmanager
    def _recording_errors(self) -> Iterator[None]:
        try:
            yield
        except EcgjaxError as error:
            self._error = error
        except OSError as error:
            self._error = EcgjaxError(
                f"{self._run.folder}: cannot be written ({brief(error)}); the last good checkpoint "
                "is kept; make room and run the same command again"
            )
