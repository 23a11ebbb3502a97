"""Working through the queue of Holter analyses, on a thread beside the requests."""

import tempfile
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa

from ecgjax._errors import EcgjaxError, describe
from ecgjax._progress import say, warn
from ecgjax.holter._analysis_files import write_analysis
from ecgjax.web._served import Served
from ecgjax.web._settings import Settings
from ecgjax.web._trace import drawing
from ecgjax.web._uploads import File, opened_upload
from ecgjax.web.storage._analyses import Analyses, Claim
from ecgjax.web.storage._database import cause_of

FILES = ("report.html", "beats.csv", "episodes.csv", "gaps.csv", "summary.json")
_POLL_S, _RENEW_S, _STOP_S = 5, 1, 30
_READING_SHARE = 0.95  # of the progress bar; the rest is the report


class _Abandoned(BaseException):
    """The server is stopping, or the analysis is no longer this server's."""


class Analyst:
    def __init__(self, analyses: Analyses, served: Served, settings: Settings) -> None:
        self._analyses, self._served, self._settings = analyses, served, settings
        self._woken, self._stopping = threading.Event(), threading.Event()
        self._progress, self._is_held = 0.0, False

    def wake(self) -> None:
        self._woken.set()

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._work, name="analyst", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._stopping.set()
            self.wake()
            thread.join(_STOP_S)

    def analyse_next(self) -> bool:
        """Do one analysis. Returns whether there was one to do."""
        if not (claim := self._analyses.claim()):
            return False
        try:
            with self._renewing(claim):
                self._analyse(claim)
        except _Abandoned:
            self._analyses.release(claim)
        except (EcgjaxError, OSError) as error:
            self._analyses.fail(claim, describe(error))
        except sa.exc.SQLAlchemyError:
            raise  # the claim lapses, and it is tried again
        except Exception:  # a bug, which must not hold up the analyses behind it
            say(traceback.format_exc())
            self._analyses.fail(claim, "the server had an internal error; its log has the cause")
        return True

    def _work(self) -> None:
        while not self._stopping.is_set():
            self._woken.clear()
            try:
                if self.analyse_next():
                    continue
            except sa.exc.SQLAlchemyError as error:
                warn(f"the analyses wait for the database: {cause_of(error)}")
            self._woken.wait(_POLL_S)

    @contextmanager
    def _renewing(self, claim: Claim) -> Iterator[None]:
        """Renew the claim from a thread of its own, as one step of the work may outlast it."""

        def renew() -> None:
            while self._is_held and not ended.wait(_RENEW_S):
                with suppress(sa.exc.SQLAlchemyError):
                    self._is_held = self._analyses.renew(claim, self._progress)

        self._progress, self._is_held, ended = 0.0, True, threading.Event()
        (thread := threading.Thread(target=renew, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def _analyse(self, claim: Claim) -> None:
        def advance(samples: int, _: str) -> None:
            if self._stopping.is_set() or not self._is_held:
                raise _Abandoned
            self._progress += _READING_SHARE * samples / upload.recording.length

        with (
            opened_upload(claim.files, claim.fields, self._settings) as upload,
            tempfile.TemporaryDirectory() as out,
        ):
            upload.recording.warnings = self._analyses.get(claim.number).warnings
            analysis = self._served.monitor.analysis(upload.recording, advance)
            with drawing:
                write_analysis(analysis, Path(out), annotations=False)
            files = [File.at(Path(out, name)) for name in FILES]
            self._analyses.finish(claim, self._served.monitor_model, analysis.summary, files)
