"""The routes of language models. No reply has a field for a key."""

from dataclasses import dataclass
from typing import Any
from uuid import UUID

from google.protobuf.message import Message

from coinslot.api.media.v1 import models_pb2 as pb
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import choice, given
from coinslot.media_worker.editor.director.models import PROVIDERS, Model, Models, Owner


@dataclass(frozen=True)
class ModelRpc:
    models: Models

    async def list_models(self, _request: pb.ListModelsRequest, _: Call) -> pb.ListModelsResponse:
        return pb.ListModelsResponse(models=map(_for_users, await self.models.all(None)))

    async def list_project_models(
        self, request: pb.ListProjectModelsRequest, call: Call
    ) -> pb.ListModelsResponse:
        found = await self.models.all(Owner(call.user_id, UUID(request.project_id)))
        return pb.ListModelsResponse(models=map(_for_users, found))

    async def create_project_model(
        self, request: pb.CreateProjectModelRequest, call: Call
    ) -> pb.Model:
        owner = Owner(call.user_id, UUID(request.project_id))
        model = await self.models.add(owner, _given(request))
        call.answer_with(201)
        return _model(model)

    async def update_project_model(
        self, request: pb.UpdateProjectModelRequest, call: Call
    ) -> pb.Model:
        owner = Owner(call.user_id, UUID(request.project_id))
        return _model((await self.models.change(owner, UUID(request.model_id), _given(request)))[1])

    async def delete_project_model(
        self, request: pb.DeleteProjectModelRequest, call: Call
    ) -> pb.DeleteModelResponse:
        owner = Owner(call.user_id, UUID(request.project_id))
        await self.models.remove(owner, UUID(request.model_id))
        return pb.DeleteModelResponse()

    async def list_global_models(
        self, _request: pb.ListGlobalModelsRequest, _: Call
    ) -> pb.ListModelsResponse:
        return pb.ListModelsResponse(models=map(_model, await self.models.all(None)))

    async def create_global_model(
        self, request: pb.CreateGlobalModelRequest, call: Call
    ) -> pb.Model:
        call.after = model = _model(await self.models.add(None, _given(request, "is_default")))
        call.answer_with(201)
        return model

    async def update_global_model(
        self, request: pb.UpdateGlobalModelRequest, call: Call
    ) -> pb.Model:
        changes = _given(request, "is_default")
        before, after = await self.models.change(None, UUID(request.model_id), changes)
        call.before, call.after = _model(before), _model(after)
        return _model(after)

    async def delete_global_model(
        self, request: pb.DeleteGlobalModelRequest, call: Call
    ) -> pb.DeleteModelResponse:
        call.before = _model(await self.models.remove(None, UUID(request.model_id)))
        return pb.DeleteModelResponse()


def _given(request: Message, *more: str) -> dict[str, Any]:
    values = given(request, "name", "base_url", "model", "api_key", *more)
    provider = choice(request, "provider", PROVIDERS)
    return values | {"provider": provider} if provider else values


def _model(stored: Model) -> pb.Model:
    return pb.Model(
        id=str(stored.id),
        name=stored.name or stored.model,
        provider=stored.provider,
        base_url=stored.base_url,
        model=stored.model,
        has_api_key=bool(stored.sealed_key),
        scope="project" if stored.project_id else "global",
        is_default=stored.is_default,
    )


def _for_users(stored: Model) -> pb.Model:
    model = _model(stored)
    if not stored.project_id:
        model.ClearField("base_url")
    return model
