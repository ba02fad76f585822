import json
import subprocess
import sys

SCRIPT = """
import logging, sys, threading, warnings
from worker.logs import configure_logging, log

def fail(*_):
    raise ValueError(sys.argv[1])

configure_logging("info")
log("started", fit="a\\nb")
warnings.warn(sys.argv[1])
logging.getLogger("driver").error("bad row %s", sys.argv[1], exc_info=KeyError(sys.argv[1]))
thread = threading.Thread(target=fail)
thread.start()
thread.join()
type("Closing", (), {"__del__": fail})()
fail()
"""


def test_every_line_is_json_and_no_exception_warning_or_library_quotes_a_value():
    output = subprocess.run([sys.executable, "-c", SCRIPT, "P-0042"], capture_output=True, text=True).stderr
    lines = [json.loads(line) for line in output.splitlines()]
    assert [line["event"] for line in lines] == ["started", "python_warning", "library", *["crash"] * 3]
    assert lines[-1]["error"][0]["type"] == "ValueError"
    assert lines[-1]["error"][0]["stack"][-1].endswith(" fail")
    assert "P-0042" not in output
