"""Runs a rendered release as local processes, as a kubelet would run it as pods.

Commands, variables and ports are the chart's own. Each pod gets a loopback address in place of its
DNS name and its wildcard listeners, and each volume a folder.
"""

import base64
import ipaddress
import re
import secrets
import socket
from datetime import UTC, datetime, timedelta

import grpc
import httpx
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from grpc_health.v1 import health_pb2, health_pb2_grpc

from coinslot.local import wheels
from coinslot.local.supervisor import Child
from tests.deploy.chart import of_kind, pods
from tests.processes import COINSLOT
from tests.stack import http_client

PROGRAMS = {"coinslot": COINSLOT, "envoy": wheels.envoy()}


def tls_secret(name="coinslot"):
    """The files of a Secret as cert-manager would write it, for a DNS name or an address."""
    holder = x509.IPAddress(ipaddress.ip_address(name)) if name[0].isdigit() else x509.DNSName(name)
    now, pem = datetime.now(UTC), serialization.Encoding.PEM
    authority_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))

    def certificate(subject, public_key, extension):
        builder = x509.CertificateBuilder(
            x509.Name.from_rfc4514_string("CN=authority"),
            x509.Name.from_rfc4514_string(f"CN={subject}"),
            public_key,
            x509.random_serial_number(),
            now - timedelta(hours=1),
            now + timedelta(days=1),
        )
        signed = builder.add_extension(extension, critical=True).sign(
            authority_key, hashes.SHA256()
        )
        return signed.public_bytes(pem)

    return {
        "ca.crt": certificate(
            "authority", authority_key.public_key(), x509.BasicConstraints(True, 0)
        ),
        "tls.crt": certificate("leaf", key.public_key(), x509.SubjectAlternativeName([holder])),
        "tls.key": key.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ),
    }


class Cluster:
    def __init__(self, objects, secrets_by_name, folder, supervisor):
        self.pods = pods(objects)
        network = f"127.{1 + secrets.randbelow(250)}.{secrets.randbelow(256)}"
        self.addresses = {name: f"{network}.{n}" for n, name in enumerate(self.pods, 1)}
        self._dns = {
            service["metadata"]["name"]: self.addresses[name]
            for name, service in of_kind(objects, "Service").items()
            if name
        }
        self._data = secrets_by_name | {
            found["metadata"]["name"]: {
                key: base64.b64decode(value) for key, value in found["binaryData"].items()
            }
            for found in of_kind(objects, "ConfigMap").values()
        }
        self._folder = folder
        self._supervisor = supervisor

    @property
    def url(self):
        return f"http://{self.addresses['gateway']}:8000"

    async def migrate(self):
        for container in self.pods["migrate"]["containers"]:
            await self._supervisor.run(self.child("migrate", container, "migrate"))

    async def start(self):
        running = {name: pod for name, pod in self.pods.items() if name != "migrate"}
        for name, pod in running.items():
            for container in pod.get("initContainers", []):
                await self._supervisor.run(self.child(name, container, f"{name}-init"))

        async def ready():
            return all([await self.passes(name, "readinessProbe") for name in running])

        children = [self.child(name, pod["containers"][0]) for name, pod in running.items()]
        await self._supervisor.start(*children, ready=ready)

    async def passes(self, name, kind):
        container = self.pods[name]["containers"][0]
        probe, address = container[kind], self.addresses[name]
        if "tcpSocket" in probe:
            with socket.socket() as connection:
                return connection.connect_ex((address, probe["tcpSocket"]["port"])) == 0
        if "grpc" in probe:
            question = health_pb2.HealthCheckRequest(service=probe["grpc"].get("service", ""))
            options = [("grpc.use_local_subchannel_pool", 1)]
            target = f"{address}:{probe['grpc']['port']}"
            async with grpc.aio.insecure_channel(target, options) as channel:
                try:
                    reply = await health_pb2_grpc.HealthStub(channel).Check(question, timeout=5)
                except grpc.aio.AioRpcError:
                    return False
            return reply.status == reply.SERVING
        return await self.get(name, probe["httpGet"]["port"], probe["httpGet"]["path"]) is not None

    async def get(self, name, port_name, path):
        """The text at a pod's named port, if it answers 200."""
        ports = {p["name"]: p["containerPort"] for p in self.pods[name]["containers"][0]["ports"]}
        async with http_client(f"http://{self.addresses[name]}:{ports[port_name]}") as http:
            try:
                response = await http.get(path)
            except httpx.TransportError:
                return None
        return response.text if response.status_code == 200 else None

    def child(self, name, container, label=None):
        volumes = {volume["name"]: volume for volume in self.pods[name].get("volumes", [])}
        mounts = {
            mount["mountPath"]: self._mount(name, volumes[mount["name"]])
            for mount in container.get("volumeMounts", [])
        }

        def local(text):
            for path, folder in mounts.items():
                if text.startswith(path):
                    return f"{folder}{text.removeprefix(path)}"
            text = re.sub(r"^(0\.0\.0\.0|\[::\]):", f"{self.addresses[name]}:", text)
            return re.sub(r"(?<==)[\w-]+(?=:50051)", lambda found: self._dns[found[0]], text)

        env = {}
        for variable in container.get("env", []):
            if "value" in variable:
                env[variable["name"]] = local(variable["value"].replace("$$", "$"))
                continue
            wanted = variable["valueFrom"]["secretKeyRef"]
            if not wanted.get("optional") or wanted["key"] in self._data[wanted["name"]]:
                value = self._data[wanted["name"]][wanted["key"]]
                # A URL may name a file, as a database's does with `sslrootcert=`.
                for path, folder in mounts.items():
                    value = value.replace(f"={path}/", f"={folder}/")
                env[variable["name"]] = value
        program, *arguments = [*container["command"], *container.get("args", [])]
        return Child(label or name, [PROGRAMS[program], *map(local, arguments)], env)

    def _mount(self, pod, volume):
        folder = self._folder / pod / volume["name"]
        folder.mkdir(parents=True, exist_ok=True)
        source = volume.get("secret", {}).get("secretName") or volume.get("configMap", {}).get(
            "name"
        )
        for file, content in (self._data[source] if source else {}).items():
            (folder / file).write_bytes(content)
        return folder
