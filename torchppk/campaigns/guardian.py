"""Ends a solver, with all that it started, once the process that wanted it has gone.

A process that is killed cannot tidy up, so this file also runs as a program of its own beside each solver. It is
given its parent's id as an argument, and the solver's on standard input. It uses the standard library alone, so
that it starts in milliseconds.
"""

import os
import select
import signal
import sys
import time

__all__ = ["end_session", "is_alive"]

_GRACE = 1.0  # seconds between asking and killing, in which a launcher such as mpirun can end its remote parts
_POLL = 0.02  # seconds between checks of whether they have gone
_PARENT_POLL = 0.2  # seconds between checks of the parent
_ENDED = (b"Z", b"X")  # the states of a process that only waits to be reaped


def _session(pid: int) -> int | None:
    """Return the session of a living process, or None. This works on Linux only."""
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            state, _parent, _group, session = file.read().rpartition(b")")[2].split()[:4]
    except (OSError, ValueError):
        return None
    return None if state in _ENDED else int(session)


def _can_signal(target: int) -> bool:
    try:
        os.kill(target, 0)
    except OSError:
        return False
    return True


def is_alive(pid: int) -> bool:
    """Whether one of the user's processes is running. Windows cannot be asked this way, and always says yes."""
    if sys.platform == "linux":
        return _session(pid) is not None
    return os.name != "posix" or _can_signal(pid)


def _members(leader: int) -> list[int]:
    """What is left of a session, as targets for ``os.kill``. Only Linux shows those that left the leader's group."""
    if sys.platform == "linux":
        pids = [int(name) for name in os.listdir("/proc") if name.isdigit()]
        return [pid for pid in pids if _session(pid) == leader]
    return [-leader] if _can_signal(-leader) else []


def _send(targets: list[int], number: int) -> None:
    for target in targets:
        try:
            os.kill(target, number)
        except OSError:  # it has just ended
            continue


def end_session(leader: int) -> None:
    """Ask the processes in the session of ``leader`` to end, and kill those that do not."""
    left = _members(leader)
    _send(left, signal.SIGTERM)
    deadline = time.monotonic() + _GRACE
    while left and time.monotonic() < deadline:
        time.sleep(_POLL)
        left = _members(leader)
    if left:
        _send([-leader, *left], signal.SIGKILL)  # the group too, which takes in any that were born since the look


def _guard(parent: int) -> None:
    leader = b""
    # The pipe closes when the parent dies, unless a fork of the parent holds it open. So look at the parent too.
    while True:
        if select.select([sys.stdin], [], [], _PARENT_POLL)[0]:
            received = os.read(sys.stdin.fileno(), select.PIPE_BUF)
            if not received:
                break
            leader += received
        elif os.getppid() != parent:
            break
    if leader:
        end_session(int(leader))


if __name__ == "__main__":
    _guard(int(sys.argv[1]))
