"""etcd, kube-apiserver and kube-controller-manager on loopback, with no node."""

import asyncio
import json
import secrets
import ssl
from asyncio.subprocess import PIPE, STDOUT
from contextlib import asynccontextmanager

import httpx

from coinslot.local.ports import LOOPBACK, answers, free_port
from coinslot.local.supervisor import Child
from tests import installs
from tests.deploy.cluster import tls_secret

_CONTROLLERS = "deployment,replicaset,job,serviceaccount,garbagecollector"


class ControlPlane:
    def __init__(self, programs, folder, http):
        self.helm_program = programs / "helm"
        self.http = http
        self._folder = folder

    async def get(self, path, **query):
        return (await self.http.get(path, params=query)).raise_for_status().json()

    async def create(self, path, body):
        response = await self.http.post(path, json=body)
        assert response.status_code == 201, response.text

    async def helm(self, *arguments, program=None):
        """Its exit status, and all that it printed."""
        env = {"KUBECONFIG": str(self._folder / "kubeconfig"), "HOME": str(self._folder)}
        process = await asyncio.create_subprocess_exec(
            program or self.helm_program, *map(str, arguments), env=env, stdout=PIPE, stderr=STDOUT
        )
        output, _ = await process.communicate()
        return process.returncode, output.decode()


@asynccontextmanager
async def running(supervisor, folder):
    programs = installs.from_conda_forge(
        "kubernetes", "kubernetes-server", "etcd", "kubernetes-helm"
    )
    port, token = free_port(), secrets.token_hex()
    url = f"https://{LOOPBACK}:{port}"
    for name, content in tls_secret(LOOPBACK).items():
        (folder / name).write_bytes(content)
    (folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    _write_kubeconfig(folder, url, token)
    server = [
        programs / "kube-apiserver",
        f"--etcd-servers={await _start_etcd(supervisor, programs, folder)}",
        *(f"--bind-address={LOOPBACK}", f"--advertise-address={LOOPBACK}", f"--secure-port={port}"),
        # The server refuses to advertise a loopback address to pods.
        "--endpoint-reconciler-type=none",
        *(f"--tls-cert-file={folder}/tls.crt", f"--tls-private-key-file={folder}/tls.key"),
        *(f"--token-auth-file={folder}/tokens.csv", "--authorization-mode=RBAC"),
        f"--service-account-issuer={url}",
        f"--service-account-key-file={folder}/tls.crt",
        f"--service-account-signing-key-file={folder}/tls.key",
        "--service-cluster-ip-range=10.96.0.0/24",
    ]
    controllers = [
        *(programs / "kube-controller-manager", f"--kubeconfig={folder}/kubeconfig"),
        *("--secure-port=0", "--leader-elect=false", f"--controllers={_CONTROLLERS}"),
        f"--flex-volume-plugin-dir={folder}/plugins",
    ]
    async with httpx.AsyncClient(
        base_url=url,
        headers={"authorization": f"Bearer {token}"},
        verify=ssl.create_default_context(cafile=folder / "ca.crt"),
        timeout=60,
        trust_env=False,
    ) as http:

        async def has(path):
            try:
                return (await http.get(path)).is_success
            except httpx.TransportError:
                return False

        await supervisor.start(Child("apiserver", server), ready=lambda: has("/readyz"))
        await supervisor.start(
            Child("controllers", controllers),
            ready=lambda: has("/api/v1/namespaces/default/serviceaccounts/default"),
        )
        yield ControlPlane(programs, folder, http)


async def _start_etcd(supervisor, programs, folder):
    port = free_port()
    clients, peers = f"http://{LOOPBACK}:{port}", f"http://{LOOPBACK}:{free_port()}"
    command = [
        *(programs / "etcd", f"--data-dir={folder}/etcd", f"--initial-cluster=default={peers}"),
        *(f"--listen-client-urls={clients}", f"--advertise-client-urls={clients}"),
        *(f"--listen-peer-urls={peers}", f"--initial-advertise-peer-urls={peers}"),
    ]
    await supervisor.start(Child("etcd", command), ready=lambda: answers(port, "/health"))
    return clients


def _write_kubeconfig(folder, url, token):
    cluster = {"server": url, "certificate-authority": str(folder / "ca.crt")}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "test",
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
    }
    (folder / "kubeconfig").touch(mode=0o600)
    (folder / "kubeconfig").write_text(json.dumps(config))
