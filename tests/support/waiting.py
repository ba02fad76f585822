"""Polling with deadlines long enough for a busy machine."""

import time


def eventually(function, seconds=60):
    """Call the function until it returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := function()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.02)
    return result
