"""The steps of docs/tutorial.md, typed into one shell, print what the page shows."""

import os
import re
import signal
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from local import CLEAN_ENV, ENVOY, KEYWARD, ROOT, Host, eventually

PORTS = ["3000", "8080", "8081", "9191", "9192"]
# The page tells the reader that these two may be a moment behind. They change nothing, so they can be repeated.
CATCHES_UP = re.compile(r"keyward (keys quota|usage statement) [^\n]*\n")
# What differs from one run to the next.
VARYING = {
    "ID": r"\b[0-9a-f]{32}\b",
    "SECRET": r"(?<=kw_sk_)\w{49}\b",
    "MONTH": r"\b\d{4}-\d\d-01T00:00:00Z",
    "SECONDS": r"(?<=x-ratelimit-reset: )\d+|(?<=Try again in )\d+|\d+(?= +(plan|search) +(plan|config)\b)",
}


@dataclass
class Step:
    commands: str
    shown: str = ""


def read_steps():
    """Each `sh` block from the first step on, with the block after it as its output. Without one it prints nothing."""
    page = (ROOT / "docs/tutorial.md").read_text()
    steps = []
    for language, text in re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", page[page.index("\n## 1. ") :]):
        if language == "sh":
            steps.append(Step(text))
        else:
            steps[-1].shown += text
    return steps


def comparable(output):
    for name, pattern in VARYING.items():
        output = re.sub(pattern, name, output)
    return [line.split() for line in output.strip().splitlines()]


class Terminal(Host):
    """One bash, with the binaries under test on its PATH and free ports in place of the page's."""

    def open(self):
        self.free_ports = {port: str(self.port("tutorial", port)) for port in PORTS}
        programs = self.folder("bin")
        (programs / "keyward").symlink_to(KEYWARD)
        (programs / "envoy").symlink_to(ENVOY)
        env = {
            "PATH": f"{programs}:{CLEAN_ENV['PATH']}",
            # The page leaves these at their defaults.
            "KEYWARD_ADMIN_ADDR": self.swap_ports("127.0.0.1:8081"),
            "KEYWARD_OPS_ADDR": self.swap_ports("127.0.0.1:9192"),
            "KEYWARD_URL": self.swap_ports("http://127.0.0.1:8081"),
        }
        self.shell = self.enter_context(
            subprocess.Popen(
                ["bash", "-e", "-o", "pipefail"],
                stdin=subprocess.PIPE,
                cwd=self.dir,
                env=env,
                text=True,
                start_new_session=True,
            )
        )
        self.callback(self.kill_shell_and_jobs)
        return self

    def kill_shell_and_jobs(self):
        with suppress(ProcessLookupError):
            os.killpg(self.shell.pid, signal.SIGKILL)

    def swap_ports(self, text):
        return re.sub(rf"\b({'|'.join(PORTS)})\b", lambda port: self.free_ports[port[0]], text)

    def type(self, commands):
        """Runs the commands to their end, and returns what they printed."""
        output, done = self.dir / "output", self.dir / "done"
        done.unlink(missing_ok=True)
        self.shell.stdin.write(f"{{\n{self.swap_ports(commands)}}} </dev/null >'{output}' 2>&1\n: >'{done}'\n")
        self.shell.stdin.flush()

        def has_ended():
            assert self.shell.poll() is None, f"{commands}failed:\n{output.read_text()}{self.logs()}"
            return done.exists()

        eventually(commands, has_ended)
        return output.read_text()

    def logs(self):
        return "".join(f"\n{log.name}:\n{log.read_text()[-2000:]}" for log in self.dir.glob("*/*.log"))


def follow_the_tutorial():
    steps = read_steps()
    assert sum(bool(step.shown) for step in steps) >= 10
    with Terminal() as terminal:
        terminal.open()
        for step in steps:
            shown = comparable(step.shown)
            printed = terminal.type(step.commands)
            deadline = time.monotonic() + 30
            while CATCHES_UP.fullmatch(step.commands) and comparable(printed) != shown and time.monotonic() < deadline:
                time.sleep(0.2)
                printed = terminal.type(step.commands)
            assert comparable(printed) == shown, f"{step.commands}printed:\n{printed}"
        # The last step has stopped all that the others started.
        terminal.type("wait\n")


def test_the_tutorial_prints_what_it_shows():
    day = datetime.now(UTC).date()
    try:
        follow_the_tutorial()
    except AssertionError:
        # Midnight starts the daily limits afresh, and may start a new bill. No step depends on a shorter window.
        if datetime.now(UTC).date() == day:
            raise
        follow_the_tutorial()
