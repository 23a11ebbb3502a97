"""What the pages and the API share: the models, the stores, and reading a request."""

import dataclasses
from typing import Any, TypeVar

from flask import current_app, request

from ecgjax._errors import EcgjaxError, naming
from ecgjax.config._validation import Section, validate
from ecgjax.io._record import Record
from ecgjax.web._served import Served
from ecgjax.web._settings import Settings
from ecgjax.web._shapes import Result, Upload
from ecgjax.web._uploads import File, read_upload, refused
from ecgjax.web.storage._database import Database
from ecgjax.web.storage._intake import Intake
from ecgjax.web.storage._results import Results
from ecgjax.web.storage._streams import Streams

S = TypeVar("S", bound=Section)


class Platform:
    def __init__(self, served: Served, database: Database, settings: Settings) -> None:
        self.served, self.database, self.settings = served, database, settings
        self.results, self.streams = Results(database), Streams(database)
        self.intake = Intake(database, served)
        database.register(served.classifier_model)
        database.register(served.monitor_model)

    def add_upload(self, fields: Upload) -> Result:
        """Classify and store the request's files. With none chosen, browsers send an empty part."""
        sent = [File(part.filename or "", part.read()) for part in request.files.getlist("file")]
        return self._add(read_upload([file for file in sent if any(file)], fields, self.settings))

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


def platform() -> Platform:
    return current_app.extensions["ecgjax"]


def parse_fields(shape: type[S], values: Any, origin: str) -> S:
    """Validate a form or a query string. An empty field counts as absent."""
    given = {key: text for key, text in values.items() if text.strip() and key != "csrf_token"}
    return validate(shape, given, origin)
