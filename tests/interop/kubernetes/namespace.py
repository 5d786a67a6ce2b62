"""A namespace under Pod Security `restricted`, and a stand-in for the kubelet that it lacks."""

import asyncio
import base64
import json
import secrets
from dataclasses import replace

from tests.deploy.cluster import Cluster

_KINDS = {
    "Deployment": "/apis/apps/v1/namespaces/{}/deployments",
    "Ingress": "/apis/networking.k8s.io/v1/namespaces/{}/ingresses",
    "NetworkPolicy": "/apis/networking.k8s.io/v1/namespaces/{}/networkpolicies",
    "Service": "/api/v1/namespaces/{}/services",
    "ConfigMap": "/api/v1/namespaces/{}/configmaps",
    "Pod": "/api/v1/namespaces/{}/pods",
}


class Namespace:
    def __init__(self, plane, supervisor, folder):
        self.name = f"test-{secrets.token_hex(3)}"
        self.secrets = {}
        # More variables for the containers of an image, by its tag.
        self.images = {}
        self._plane = plane
        self._supervisor = supervisor
        self._folder = folder

    async def create(self, secrets_by_name):
        labels = {f"pod-security.kubernetes.io/{m}": "restricted" for m in ("enforce", "warn")}
        metadata = {"name": self.name, "labels": labels}
        await self._plane.create("/api/v1/namespaces", {"metadata": metadata})
        self.secrets = secrets_by_name
        for name, keys in secrets_by_name.items():
            data = {
                key: base64.b64encode(value.encode() if isinstance(value, str) else value).decode()
                for key, value in keys.items()
            }
            await self._plane.create(
                f"/api/v1/namespaces/{self.name}/secrets",
                {"metadata": {"name": name}, "data": data},
            )

    async def objects(self, *kinds):
        """The release's, as the API server has them."""
        ours = {"labelSelector": "app.kubernetes.io/name=coinslot"}
        return [
            found | {"kind": kind}
            for kind in kinds or _KINDS
            for found in (await self._plane.get(_KINDS[kind].format(self.name), **ours))["items"]
        ]

    async def deploy(self, chart, values, program=None):
        """Install or upgrade, and wait until every Deployment has rolled out."""
        (file := self._folder / "values.json").write_text(json.dumps(values))
        arguments = ("upgrade", "--install", "shop", chart, "--namespace", self.name)
        options = ("--values", file, "--wait", "--timeout", "150s")
        async with asyncio.TaskGroup() as tasks:
            kubelet = tasks.create_task(self._run_pods())
            status, output = await self._plane.helm(*arguments, *options, program=program)
            kubelet.cancel()
        assert status == 0, output
        assert "PodSecurity" not in output

    async def start(self):
        """Run one pod of each Deployment, as local processes."""
        cluster = self._cluster(await self.objects())
        await cluster.start()
        return cluster

    async def _run_pods(self):
        """A Job's pod is run. Any other pod that was admitted is only marked as ready."""
        while True:
            for pod in await self.objects("Pod"):
                if pod["status"]["phase"] != "Pending":
                    continue
                status = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
                if pod["metadata"]["ownerReferences"][0]["kind"] == "Job":
                    await self._run_to_its_end(pod)
                    status = {"phase": "Succeeded"}
                await self._plane.http.patch(
                    f"{_KINDS['Pod'].format(self.name)}/{pod['metadata']['name']}/status",
                    json={"status": status},
                    headers={"content-type": "application/merge-patch+json"},
                )
            await asyncio.sleep(0.3)

    async def _run_to_its_end(self, pod):
        job = {"kind": "Job", "metadata": pod["metadata"], "spec": {"template": pod}}
        cluster = self._cluster([job])
        for container in pod["spec"]["containers"]:
            child = cluster.child("migrate", container)
            more = self.images.get(container["image"].rpartition(":")[2], {})
            await self._supervisor.run(replace(child, env=child.env | more))

    def _cluster(self, objects):
        return Cluster(objects, self.secrets, self._folder, self._supervisor)
