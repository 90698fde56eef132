"""A gRPC client that learns a server's messages by reflection."""

import re
from collections.abc import Sequence
from typing import Any, Self

import grpc
from google.protobuf import descriptor_pool, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from harness import PATIENCE, Json, Server, eventually


class Client:
    """For a server with `--grpc-port`, for the length of a `with` block."""

    def __init__(
        self, server: Server, key: str | None = None, options: Sequence[tuple[str, int]] = ()
    ) -> None:
        address = eventually(
            lambda: re.search(r"grpc://(127\.0\.0\.1:\d+)\D", server.log.read_text())
        )
        own = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        self.channel = grpc.insecure_channel(address[1], [*own, *options])
        self.database = ProtoReflectionDescriptorDatabase(self.channel)
        self.pool = descriptor_pool.DescriptorPool(self.database)
        self.metadata = [("authorization", f"Bearer {key}")] if key else []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.channel.close()

    def methods(self, service: str) -> Any:
        return self.pool.FindServiceByName(service).methods_by_name

    def begin(self, path: str, /, **fields: Any) -> Any:
        """Calls `package.Service/Method`. The result is a future, or a stream's iterator."""
        service, name = path.split("/")
        method = self.methods(service)[name]
        request = message_factory.GetMessageClass(method.input_type)(**fields)
        response = message_factory.GetMessageClass(method.output_type)
        codec = f"/{path}", type(request).SerializeToString, response.FromString
        if method.server_streaming:
            return self.channel.unary_stream(*codec)(request, PATIENCE, self.metadata)
        return self.channel.unary_unary(*codec).future(request, PATIENCE, self.metadata)

    def call(self, path: str, /, **fields: Any) -> Any:
        """The response, or the list of a stream's."""
        call = self.begin(path, **fields)
        return list(call) if path.endswith("Stream") else call.result()

    def error(self, path: str, /, **fields: Any) -> tuple[str, str]:
        """The code and the message with which a call fails."""
        try:
            self.call(path, **fields)
        except grpc.RpcError as error:
            return error.code().name, error.details()
        raise AssertionError("the call succeeded")


def present(message: Any) -> Json:
    """The fields that a message has, as Python's own values."""
    optional = {field.name for field in message.DESCRIPTOR.fields if field.has_presence}
    names = [field.name for field in message.DESCRIPTOR.fields]
    return {n: getattr(message, n) for n in names if n not in optional or message.HasField(n)}
