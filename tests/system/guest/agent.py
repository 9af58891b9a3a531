#!/usr/bin/python3
"""Runs the host's shell scripts. Requests and answers are lines of JSON on a virtio port."""

import glob
import json
import os
import signal
import subprocess
import tempfile


def processes_of(session: int) -> str:
    command = ["ps", "--sid", str(session), "--format", "stat,wchan:24,args:70"]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


def run(script: str, timeout_s: float) -> dict[str, object]:
    # A file and not a pipe, since a script may leave a daemon behind that holds it open.
    with tempfile.TemporaryFile(dir="/run") as output:
        shell = subprocess.Popen(
            ["bash", "-c", f". /opt/checks/library.sh\n{script}"],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            status, note = shell.wait(timeout_s), ""
        except subprocess.TimeoutExpired:
            status, note = 1, f"\nstill running after {timeout_s:.0f} s:\n{processes_of(shell.pid)}"
            os.killpg(shell.pid, signal.SIGKILL)
        output.seek(0)
        return {"status": status, "output": output.read().decode(errors="replace") + note}


def main() -> None:
    (path,) = glob.glob("/dev/vport*")
    port = os.open(path, os.O_RDWR)
    with open(port, closefd=False) as requests, open(port, "w") as answers:
        print(json.dumps({"ready": True}), file=answers, flush=True)
        for line in requests:
            print(json.dumps(run(**json.loads(line))), file=answers, flush=True)


if __name__ == "__main__":
    main()
