"""Two hosts on one machine: network namespaces joined by a cable, and connected to nothing else."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from tests.completion.training.processes import PATIENCE
from tests.conftest import ROOT


class Host:
    """The namespace has no name. It ends with the process that holds it, which ends with ours."""

    def __init__(self, address, folder, cleanup):
        self.address, self.folder, self._cleanup = address, folder, cleanup
        folder.mkdir()
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        holder = subprocess.Popen(["unshare", "--net", "sh", "-c", "echo; exec cat"], **pipes)
        cleanup.enter_context(holder)
        if not holder.stdout.readline():
            pytest.skip(f"cannot make a network namespace: {holder.stderr.read().decode()}")
        self.pid = holder.pid
        self._inside = ["nsenter", f"--target={holder.pid}", "--net"]

    def ip(self, command):
        subprocess.run([*self._inside, "ip", *command.split()], check=True, capture_output=True)

    def torchrun(self, options, arguments):
        """Start one worker of the `torchls` command."""
        command = [sys.executable, "-m", "torch.distributed.run", *options, "-m", "torchls"]
        settings = {"GLOO_SOCKET_IFNAME": "cable", "PYTHONPATH": str(ROOT)}
        with (self.folder / "log").open("w") as log:
            self._agent = subprocess.Popen(
                [*self._inside, *command, *arguments],
                cwd=self.folder,
                env=os.environ | settings,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._cleanup.callback(_stop, self._agent)

    def kill_worker(self):
        [worker] = _children(self._agent)
        os.kill(worker, signal.SIGKILL)

    def is_running(self):
        return self._agent.poll() is None

    def outcome(self):
        """torchrun's exit status and all that was printed, once it has ended."""
        return self._agent.wait(PATIENCE), (self.folder / "log").read_text()


@contextmanager
def two_hosts(folder):
    if missing := [tool for tool in ("unshare", "nsenter", "ip") if not shutil.which(tool)]:
        pytest.skip(f"network namespaces need {', '.join(missing)} (util-linux and iproute2)")
    with ExitStack() as cleanup:
        hosts = [Host(f"10.0.0.{n}", folder / f"host-{n}", cleanup) for n in (1, 2)]
        try:
            hosts[0].ip(f"link add cable type veth peer name cable netns {hosts[1].pid}")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot join network namespaces: {error.stderr.decode()}")
        for host in hosts:
            host.ip(f"address add {host.address}/30 dev cable")
            host.ip("link set cable up")
            host.ip("link set lo up")
        yield hosts


def _children(process):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == process.pid:
                found.append(int(stat.parent.name))
    return found


def _stop(agent):
    if agent.poll() is None:
        for worker in _children(agent):
            with suppress(ProcessLookupError):
                os.kill(worker, signal.SIGKILL)
        agent.kill()
        agent.wait()
