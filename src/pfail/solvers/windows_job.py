"""Holds a process's family in a job object. Windows has nothing else that keeps a process whose parent has ended."""

import ctypes
import os
import struct
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

import psutil

from pfail.solvers import reaper
from pfail.solvers.batch_files import is_a_batch_file, through_cmd

OWN_GROUP, _SUSPENDED = 0x200, 0x4  # flags of CreateProcess
_EXTENDED_LIMITS, _KILL_ON_CLOSE = 9, 0x2000
_LIMITS = struct.pack("<16xI124x", _KILL_ON_CLOSE)  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, on 64 bits
_TO_ASSIGN = 0x0101  # the rights PROCESS_SET_QUOTA and PROCESS_TERMINATE

if sys.platform == "win32":
    _kernel = ctypes.WinDLL("kernel32")
    _kernel.CreateJobObjectW.restype = _kernel.OpenProcess.restype = ctypes.c_void_p
else:
    _kernel = ctypes.CDLL(None)


class WindowsJob:
    """The leader waits until the job holds it, so that it starts nothing outside. The family ends when pfail does."""

    def __init__(self, command: Sequence[str], options: dict[str, Any]) -> None:
        if is_a_batch_file(command[0]):
            command, variables = through_cmd(command)
            options = options | {"env": {**(options.get("env") or os.environ), **variables}}
        self.leader = subprocess.Popen(command, **options, creationflags=OWN_GROUP | _SUSPENDED)
        self._handle = ctypes.c_void_p(_kernel.CreateJobObjectW(None, None))
        _kernel.SetInformationJobObject(self._handle, _EXTENDED_LIMITS, _LIMITS, len(_LIMITS))
        leader = ctypes.c_void_p(_kernel.OpenProcess(_TO_ASSIGN, False, self.leader.pid))
        _kernel.AssignProcessToJobObject(self._handle, leader)
        _kernel.CloseHandle(leader)
        psutil.Process(self.leader.pid).resume()

    def kill(self) -> None:
        reaper.kill_family(self.leader.pid)
        _kernel.TerminateJobObject(self._handle, 1)

    def close(self) -> None:
        handle, self._handle = self._handle, ctypes.c_void_p()
        _kernel.CloseHandle(handle)
