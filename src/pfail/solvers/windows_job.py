"""Holds a process's family in a job object. Windows has nothing else that keeps a process whose parent has ended."""

import ctypes
import struct
import subprocess
import sys

import psutil

SUSPENDED = 0x4  # a flag of CreateProcess, so that nothing is started before the job holds its parent
_EXTENDED_LIMITS, _KILL_ON_CLOSE = 9, 0x2000
_LIMITS = struct.pack("<16xI124x", _KILL_ON_CLOSE)  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, on 64 bits
_TO_ASSIGN = 0x0101  # the rights PROCESS_SET_QUOTA and PROCESS_TERMINATE

if sys.platform == "win32":
    _kernel = ctypes.WinDLL("kernel32")
    _kernel.CreateJobObjectW.restype = _kernel.OpenProcess.restype = ctypes.c_void_p
else:
    _kernel = ctypes.CDLL(None)


class WindowsJob:
    """It takes a process that was started `SUSPENDED`, and lets it run. The family also ends when pfail does."""

    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        self._handle = ctypes.c_void_p(_kernel.CreateJobObjectW(None, None))
        _kernel.SetInformationJobObject(self._handle, _EXTENDED_LIMITS, _LIMITS, len(_LIMITS))
        leader = ctypes.c_void_p(_kernel.OpenProcess(_TO_ASSIGN, False, process.pid))
        _kernel.AssignProcessToJobObject(self._handle, leader)
        _kernel.CloseHandle(leader)
        psutil.Process(process.pid).resume()

    def kill(self) -> None:
        _kernel.TerminateJobObject(self._handle, 1)

    def close(self) -> None:
        handle, self._handle = self._handle, ctypes.c_void_p()
        _kernel.CloseHandle(handle)
