"""A real Slurm on this machine's loopback address, for tests and benchmarks."""

import getpass
import os
import socket
import subprocess
import tempfile
import time
from pathlib import Path

CONFIGURATION = """
ClusterName=local
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
AuthType=auth/none
CredType=cred/none
SlurmUser={user}
SlurmdUser={user}
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/c.pid
SlurmdPidFile={folder}/d.pid
ReturnToService=2
KillWait=2
Prolog={folder}/prolog
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
NodeName={host} NodeAddr=127.0.0.1 CPUs={slots} RealMemory=4000 State=UNKNOWN
PartitionName=p Nodes=ALL Default=YES State=UP
PartitionName=urgent Nodes=ALL State=UP PriorityTier=10 PreemptMode=OFF
"""


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class LocalSlurm:
    """While it is open, SLURM_CONF names it."""

    def __init__(self, slots=8):
        self.slots = slots

    def __enter__(self):
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.folder, host = Path(self._folder.name), socket.gethostname().partition(".")[0]
        stated = {"ports": (_free_port(), _free_port()), "user": getpass.getuser(), "slots": self.slots}
        (self.folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=self.folder, **stated))
        self.faulty = self.folder / "faulty"
        """While this file is there, the node fails to launch any job."""
        (self.folder / "prolog").write_text(f"#!/bin/sh\ntest ! -e {self.faulty}\n")
        (self.folder / "prolog").chmod(0o755)
        os.environ["SLURM_CONF"] = str(self.folder / "slurm.conf")
        self.start_controller()
        self._node = self._started("slurmd")
        deadline = time.monotonic() + 60
        while "idle" not in self.ask("sinfo", "-h"):
            if time.monotonic() > deadline:
                raise RuntimeError((self.folder / "slurmd.log").read_text())
            time.sleep(0.3)
        return self

    def __exit__(self, *_):
        self.ask("scancel", "--me")
        for daemon in (self._node, self._controller):
            daemon.terminate()
            daemon.wait()
        del os.environ["SLURM_CONF"]
        self._folder.cleanup()

    def start_controller(self):
        self._controller = self._started("slurmctld")

    def stop_controller(self):
        self._controller.terminate()
        self._controller.wait()

    def ask(self, *command):
        return subprocess.run(command, capture_output=True, text=True).stdout

    def running(self):
        return self.ask("squeue", "-h", "-t", "R", "-o", "%i").split()

    def _started(self, daemon):
        path = os.environ["PATH"] + os.pathsep + "/usr/sbin"
        with open(self.folder / f"{daemon}.log", "a") as log:
            return subprocess.Popen([daemon, "-D"], stdout=log, stderr=log, env=os.environ | {"PATH": path})
