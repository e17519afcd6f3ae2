"""Hosts with addresses, names and mounts of their own, on a network that leads nowhere else. It takes root."""

import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from tests.integration.servers import wait_for

# As a Service of Kubernetes does, it has an address that is not the pod's, and passes on only the ports that it lists.
_FORWARD = """
import asyncio, sys
async def copy(reader, writer):
    try:
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    finally:
        writer.close()
async def forward(reader, writer):
    try:
        answers, questions = await asyncio.open_connection(sys.argv[1], writer.get_extra_info("sockname")[1])
        await asyncio.gather(copy(reader, questions), copy(answers, writer))
    except OSError:
        writer.close()
async def serve():
    servers = [await asyncio.start_server(forward, "0.0.0.0", int(port)) for port in sys.argv[2:]]
    await servers[0].serve_forever()
asyncio.run(serve())
"""


def call(*words, status=0, **options):
    ended = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=600, **options)
    assert ended.returncode == status, ended.stdout + ended.stderr
    return ended.stderr if status else ended.stdout


class Network(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.hosts, self.started = folder, {}, []
        (folder / "hosts").write_text("127.0.0.1 localhost\n")

    def __enter__(self):
        self.switch = self._namespace()
        _ip(self.switch, "link add name lan type bridge", "link set lan up")
        return self

    def host(self, name):
        """The process that holds its network namespace."""
        if name not in self.hosts:
            self.hosts[name] = holder = self._namespace()
            number = len(self.hosts)
            cable = f"link add name to{number} type veth peer name eth0 netns {holder}"
            _ip(self.switch, cable, f"link set to{number} master lan up")
            _ip(holder, f"address add 10.77.0.{number}/24 dev eth0", "link set eth0 up", "link set lo up")
            with (self.folder / "hosts").open("a") as names:
                names.write(f"10.77.0.{number} {name}\n")
        return self.hosts[name]

    def service(self, name, pod, ports):
        self.start(name, name, [sys.executable, "-c", _FORWARD, pod, *ports])

    def start(self, name, host, words, mounts=(), **options):
        """Its log is NAME.log, and it ends with the network."""
        with (log := self.folder / f"{name}.log").open("w") as file:
            process = subprocess.Popen(self._on(host, words, mounts), stdout=file, stderr=file, **options)
        self.started.append((process, log))
        self.callback(process.wait)
        self.callback(process.kill)

    def run(self, host, words, mounts=(), **options):
        return call(*self._on(host, words, mounts), **options)

    def until(self, condition):
        def holds():
            for process, log in self.started:
                assert process.poll() is None, f"{log.stem} has ended:\n{log.read_text()[-3000:]}"
            return condition()

        wait_for(holds, 240)

    def listens(self, host, port):
        sockets = "".join(path.read_text() for path in Path(f"/proc/{self.host(host)}/net").glob("tcp*"))
        return any(
            line.split()[1].endswith(f":{port:04X}") and line.split()[3] == "0A" for line in sockets.splitlines()
        )

    def get(self, url):
        script = "import sys, urllib.request; print(urllib.request.urlopen(sys.argv[1]).read().decode())"
        return self.run("client", [sys.executable, "-c", script, url], env={})

    def _on(self, host, words, mounts):
        """It sees the machine's programs, in a root folder of its own."""
        shared = [path for path in Path("/").iterdir() if path.is_dir() and path.name not in ("proc", "run")]
        binds = {path: path for path in shared} | {"/etc/hosts": self.folder / "hosts"} | dict(mounts)
        box = [
            shutil.which("bwrap"),
            "--die-with-parent",
            "--unshare-pid",
            "--unshare-uts",
            "--hostname",
            host,
            "--proc",
            "/proc",
        ]
        box += [word for target, source in binds.items() for word in ("--dev-bind", source, target)]
        return list(map(str, [*_inside(self.host(host)), *box, *words]))

    def _namespace(self):
        holder = subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.enter_context(holder)
        holder.stdin.write(b"ready\n")
        holder.stdin.flush()
        assert holder.stdout.readline(), "cannot make a network namespace"
        return holder.pid


def _inside(holder):
    return [shutil.which("nsenter"), f"--net=/proc/{holder}/ns/net"]


def _ip(holder, *commands):
    call(*_inside(holder), "ip", "-batch", "-", input="\n".join(commands) + "\n")
