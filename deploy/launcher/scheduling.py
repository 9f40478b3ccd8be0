"""Sharing a few cores among many peers."""

import ctypes
import os
import struct
import sys

_TURN_NANOSECONDS = 20_000_000
#: Python and most C libraries have no wrapper for Linux's sched_setattr.
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
#: Its struct sched_attr: size, policy, flags, nice, priority, runtime, deadline and period.
_ATTRIBUTES = struct.Struct("=IIQiIQQQ")


def take_long_turns() -> None:
    """Ask that this thread, and all that it starts, run until they wait.

    Peers that interrupt each other spend about 6% more on refilling the processor's caches. This is
    only a hint, so a refusal is ignored. Kernels before 6.12 keep their own length of turn.
    """
    if sys.platform != "linux" or sys.maxsize < 2**32 or os.sched_getscheduler(0) != os.SCHED_OTHER:
        return
    if number := _SCHED_SETATTR.get(os.uname().machine):
        nice = os.getpriority(os.PRIO_PROCESS, 0)
        wish = _ATTRIBUTES.pack(
            _ATTRIBUTES.size, os.SCHED_BATCH, 0, nice, 0, _TURN_NANOSECONDS, 0, 0
        )
        ctypes.CDLL(None).syscall(number, 0, wish, 0)
