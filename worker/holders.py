"""Names for attempts. A name says which process made it, so that its death can be seen before its lease ends."""

import functools
import hashlib
import os
import socket
import uuid
from pathlib import Path

import psutil


@functools.cache
def _process_space() -> str:
    """The same for processes whose ids mean the same: those of one boot of one machine, in one container."""
    parts = [socket.gethostname()]
    if psutil.LINUX:
        try:
            parts += [Path("/proc/sys/kernel/random/boot_id").read_text(), str(Path("/proc/self/ns/pid").readlink())]
        except OSError:
            parts.append(uuid.uuid4().hex)  # unknown, so only leases tell
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def new_holder() -> str:
    """Name an attempt of this process."""
    return f"{_process_space()}:{os.getpid()}:{uuid.uuid4().hex}"


def is_known_dead(holder: str) -> bool:
    """Whether the attempt's process ran here and has ended."""
    space, process_id, _ = holder.split(":")
    if space != _process_space():
        return False
    try:
        # Only a signal can tell that it is gone: /proc may hide another user's processes.
        os.kill(int(process_id), 0)
        return psutil.Process(int(process_id)).status() == psutil.STATUS_ZOMBIE
    except (OSError, psutil.Error) as error:
        return isinstance(error, ProcessLookupError)
