"""What the pages and the API share: the models, the stores, and reading a request."""

import dataclasses
from typing import Any, TypeVar

from flask import current_app, request

from ecgjax._errors import EcgjaxError, about, naming
from ecgjax.config._validation import Section, validate
from ecgjax.io._record import Record
from ecgjax.web._analyst import Analyst
from ecgjax.web._requests import Upload, one_line
from ecgjax.web._served import Served
from ecgjax.web._settings import Settings
from ecgjax.web._shapes import Analysis, Facts, Result
from ecgjax.web._uploads import File, OpenUpload, opened_upload, refused
from ecgjax.web.storage._analyses import Analyses
from ecgjax.web.storage._database import Database
from ecgjax.web.storage._episodes import Episodes
from ecgjax.web.storage._intake import Intake
from ecgjax.web.storage._results import Results
from ecgjax.web.storage._sessions import Sessions
from ecgjax.web.storage._streams import Streams

S = TypeVar("S", bound=Section)

_NOT_CLASSIFIED = (
    "no classifier here takes its leads, so it gets a Holter analysis alone; if they are standard "
    "leads, name them in the leads field"
)


class Platform:
    def __init__(self, served: Served, database: Database, settings: Settings) -> None:
        self.served, self.database, self.settings = served, database, settings
        self.results, self.sessions = Results(database), Sessions(database)
        self.streams, self.episodes = Streams(database), Episodes(database)
        self.intake, self.analyses = Intake(database, served), Analyses(database)
        self.analyst = Analyst(self.analyses, served, settings)
        database.register(served.classifier_model)
        database.register(served.monitor_model)
        self.results.index_older()

    def add_upload(self, fields: Upload) -> Result | Analysis:
        """Classify the request's record. If it is too long, or no classifier takes its leads, queue
        a Holter analysis of it."""
        with opened_upload(files := _sent_files(), fields, self.settings) as upload:
            if not upload.is_short:
                return self._queue(upload, files, fields)
            if not self.served.takes(upload.recording.start):
                upload.recording.warnings.append(_NOT_CLASSIFIED)
                return self._queue(upload, files, fields)
            record = upload.record()
        return self._add(record)

    def add_analysis(self, fields: Upload) -> Analysis:
        with opened_upload(files := _sent_files(), fields, self.settings) as upload:
            return self._queue(upload, files, fields)

    def _queue(self, upload: OpenUpload, files: list[File], fields: Upload) -> Analysis:
        start = upload.recording.start
        with about(start.name):
            self.served.monitor.analyzer_for(upload.recording)  # or refuse it now
        record = Facts.model_validate(start, from_attributes=True).model_dump()
        facts = {
            "file": start.name,
            "patient": one_line(start.patient or "")[:255] or None,
            "record": record | {"duration_s": upload.duration_s},
            "warnings": upload.recording.warnings,
            "model_id": self.served.monitor_model.id,
        }
        analysis = self.analyses.add(files, fields, facts)
        self.analyst.wake()
        return analysis

    def add_sample(self) -> Result:
        name = f"simulated {self.served.sample.labels[0]} sample"
        return self._add(dataclasses.replace(self.served.sample, name=name))

    def _add(self, record: Record) -> Result:
        try:
            finding, trace, model = self.served.examine(record)
        except EcgjaxError as error:
            raise refused(str(naming(record.name, error))) from None
        if model != self.served.classifier_model:
            self.database.register(model)
        return self.results.add(record, finding, trace, model)


def _sent_files() -> list[File]:
    """With none chosen, browsers send an empty part without a name."""
    parts = (part for part in request.files.getlist("file") if part.filename or part.read(1))
    return [File.of(one_line(part.filename or "")[-255:], part.stream) for part in parts]


def platform() -> Platform:
    return current_app.extensions["ecgjax"]


def parse_fields(shape: type[S], values: Any, origin: str) -> S:
    """Validate a form or a query string. An empty field counts as absent."""
    given = {key: text for key, text in values.items() if text.strip() and key != "csrf_token"}
    return validate(shape, given, origin)
