"""One JSON object a line, on standard error. No text from an exception gets in: it may quote a patient's data."""

import json
import logging
import sys
import threading
import traceback
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

_logger = logging.getLogger("tvcm")


def log(event: str, level: int = logging.INFO, error: BaseException | None = None, **fields: Any) -> None:
    """Write one event. The fields must hold no data value, subject id or key."""
    if _logger.isEnabledFor(level):
        # Logger.log would walk the stack for the caller's line, on every request.
        record = _logger.makeRecord(_logger.name, level, "", 0, event, (), None, extra={"fields": fields})
        record.exc_info = None if error is None else (type(error), error, error.__traceback__)
        _logger.handle(record)


def _describe(error: BaseException | None) -> list[dict[str, Any]]:
    chain: list[dict[str, Any]] = []
    while error is not None and len(chain) < 5:
        places = [
            f"{'/'.join(Path(frame.f_code.co_filename).parts[-2:])}:{line} {frame.f_code.co_name}"
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        chain.append({"type": type(error).__name__, "stack": places[-12:]})
        error = error.__cause__ or error.__context__
    return chain


class JsonFormatter(logging.Formatter):
    """Keeps our own fields; of a library's record, keeps the first line of the message without its arguments."""

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, Any] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "process": record.process,
        }
        if record.name == _logger.name:
            line |= {"event": record.msg, **getattr(record, "fields", {})}
        else:
            text = record.msg if isinstance(record.msg, str) else type(record.msg).__name__
            line |= {"event": "library", "logger": record.name, "message": text.strip().partition("\n")[0]}
        if record.exc_info:
            line["error"] = _describe(record.exc_info[1])
        return json.dumps(line)


def configure_logging(level: str) -> None:
    """Send this process's logs, warnings and uncaught errors through `JsonFormatter`."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    _logger.setLevel(level.upper())
    warnings.showwarning = lambda message, category, filename, lineno, file=None, line=None: log(
        "python_warning", logging.WARNING, category=category.__name__, place=f"{Path(filename).name}:{lineno}"
    )
    sys.excepthook = lambda kind, error, trace: log("crash", logging.ERROR, error)
    threading.excepthook = lambda arguments: log("crash", logging.ERROR, arguments.exc_value)
    sys.unraisablehook = lambda arguments: log("crash", logging.ERROR, arguments.exc_value)
