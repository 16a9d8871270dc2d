"""Runs docker-compose.yml without Docker: each container is a local process with a loopback address of its own.

Commands, environment, health checks and the gateway's configuration come from the real files. Only host names,
volume paths and the DNS server are rewritten, and the programs are the local ones in place of the images.
"""

import os
import random
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import Any

import name_server
import yaml
from support import BINARY, ROOT, eventually

COMPOSE_FILE = ROOT / "docker-compose.yml"
SERVICES: dict[str, Any] = yaml.safe_load(COMPOSE_FILE.read_text())["services"]
DOCKER_DNS = "127.0.0.11"
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "hvdf"


def dockerfile_instruction(name: str) -> str:
    (arguments,) = re.findall(rf"^{name} (.*)$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    return str(arguments)


class Stack:
    """The services outside any profile, started in the order of their `depends_on`."""

    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.containers = {
            name if replica == 0 else f"{name}-{replica + 1}": name
            for name, service in SERVICES.items()
            if "profiles" not in service
            for replica in range(service.get("deploy", {}).get("replicas", 1))
        }
        network = f"127.{random.randint(1, 254)}.{random.randint(0, 254)}"
        self.address = {container: f"{network}.{n + 1}" for n, container in enumerate(self.containers)}
        self.dns = name_server.start(lambda name: self.address[name] if name in self.processes else None)

    def up(self) -> None:
        for container, name in self.containers.items():
            for dependency in SERVICES[name].get("depends_on", {}):
                self.await_healthy(dependency)
            self.start(container)
        for container in self.containers:
            self.await_healthy(container)

    def down(self) -> None:
        for container in reversed(list(self.processes)):
            self.stop(container)

    def stop(self, container: str) -> int:
        process = self.processes.pop(container)
        process.terminate()
        try:
            return process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            return process.wait()

    def start(self, container: str) -> None:
        service = SERVICES[self.containers[container]]
        home = self.scratch / container
        home.mkdir(exist_ok=True)
        image_environment = shlex.split(dockerfile_instruction("ENV")) if "build" in service else []
        declared = dict(pair.split("=", 1) for pair in image_environment) | service.get("environment", {})
        environment = {key: self.localise(container, value) for key, value in declared.items()}
        arguments = [self.localise(container, word) for word in service.get("command", [])]
        if "build" in service:
            assert yaml.safe_load(dockerfile_instruction("ENTRYPOINT")) == ["hvdf"]
            command = [BINARY, *arguments]
        elif container == "mongodb":
            command = [str(shutil.which("mongod") or max(CACHE.glob("mongodb-*/**/mongod"))), *arguments[1:]]
        elif container == "kafka":
            command = kafka_command(home, environment)
        else:
            configuration = self.localise(container, mounted_file(service).read_text())
            assert re.findall(r"^resolver (\S+)", configuration, re.MULTILINE) == [DOCKER_DNS]
            command = nginx_command(home, configuration.replace(DOCKER_DNS, self.dns))
        with (home / "log").open("w") as log:
            environment["PATH"] = os.environ["PATH"]
            self.processes[container] = subprocess.Popen(command, env=environment, cwd=home, stdout=log, stderr=log)

    def await_healthy(self, container: str) -> None:
        kind, *test = SERVICES[self.containers[container]]["healthcheck"]["test"]
        assert kind == "CMD"

        def healthy() -> bool:
            assert self.processes[container].poll() is None, (self.scratch / container / "log").read_text()
            command = [self.localise(container, word) for word in test]
            return subprocess.run(command, capture_output=True).returncode == 0

        eventually(f"{container} to be healthy", healthy)

    def localise(self, container: str, text: str) -> str:
        text = re.sub(r"\b(0\.0\.0\.0|127\.0\.0\.1)\b", self.address[container], text)
        text = re.sub(rf"\b({'|'.join(self.address)})(?=:\d)", lambda name: self.address[name[1]], text)
        for volume in SERVICES[self.containers[container]].get("volumes", []):
            source, target = volume.split(":")[:2]
            if not source.startswith("."):
                (self.scratch / container / source).mkdir(exist_ok=True)
                text = text.replace(target, str(self.scratch / container / source))
        return text


def mounted_file(service: dict[str, Any]) -> Path:
    (volume,) = service["volumes"]
    return ROOT / str(volume).split(":")[0]


def kafka_command(home: Path, environment: dict[str, str]) -> list[str]:
    """Does what the image's entry point does: KAFKA_A_B becomes the property a.b, and the storage is formatted."""
    settings = {key.removeprefix("KAFKA_"): value for key, value in environment.items() if key.startswith("KAFKA_")}
    lines = [f"{key.lower().replace('_', '.')}={value}\n" for key, value in settings.items()]
    (home / "server.properties").write_text("".join(lines))
    java = ["java", "-XX:TieredStopAtLevel=1", "-Xmx1g", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
    java += ["-cp", f"{max(CACHE.glob('kafka-*/libs'))}/*"]
    format_storage = ["kafka.tools.StorageTool", "format", "-t", environment["CLUSTER_ID"], "-c", "server.properties"]
    subprocess.run([*java, *format_storage], cwd=home, check=True, stdout=subprocess.DEVNULL)
    return [*java, "kafka.Kafka", "server.properties"]


def nginx_command(home: Path, configuration: str) -> list[str]:
    """Includes the configuration in an http block, as the image does."""
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    main = (
        f"daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {temporary}\n{configuration} }}"
    )
    (home / "nginx.conf").write_text(main)
    return ["nginx", "-p", str(home), "-c", "nginx.conf", "-e", "stderr"]
