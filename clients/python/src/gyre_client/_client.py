"""The blocking and the async client, which send the calls of `_routes` through the SDK."""

import os
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, Generic, ParamSpec, Self, TypeVar

from openai import AsyncOpenAI, AsyncStream, OpenAI, Stream

from . import _routes
from ._routes import Call, Chunk, Reply

Arguments = ParamSpec("Arguments")
Sdk = TypeVar("Sdk", OpenAI, AsyncOpenAI)


class _Route(Generic[Sdk, Arguments, Reply, Chunk]):
    def __init__(
        self, sdk: Sdk, model: str | None, describe: Callable[Arguments, Call[Reply, Chunk]]
    ) -> None:
        self._sdk: Sdk = sdk
        self._defaults = {} if model is None else {"model": model}
        self._describe = describe
        update_wrapper(self, describe)  # type: ignore[arg-type]

    def _post(self, call: Call[Reply, Chunk], stream: Any = None) -> Any:
        body = self._defaults | call.body | {"stream": stream is not None}
        if stream is None:
            return self._sdk.post(call.path, body=body, cast_to=call.reply)
        return self._sdk.post(
            call.path, body=body, cast_to=call.chunk, stream=True, stream_cls=stream[call.chunk]
        )


class Route(_Route[OpenAI, Arguments, Reply, Chunk]):
    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Reply:
        reply: Reply = self._post(self._describe(*args, **kwargs))
        return reply

    def stream(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Stream[Chunk]:
        """The reply in chunks. Closing the stream, or leaving its `with`, cancels the request."""
        chunks: Stream[Chunk] = self._post(self._describe(*args, **kwargs), Stream)
        return chunks


class AsyncRoute(_Route[AsyncOpenAI, Arguments, Reply, Chunk]):
    async def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Reply:
        reply: Reply = await self._post(self._describe(*args, **kwargs))
        return reply

    async def stream(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> AsyncStream[Chunk]:
        """The reply in chunks. Closing the stream, or leaving its `with`, cancels the request."""
        chunks: AsyncStream[Chunk] = await self._post(self._describe(*args, **kwargs), AsyncStream)
        return chunks


def _address(url: str | None, api_key: str | None) -> dict[str, Any]:
    url = url or os.environ.get("GYRE_URL") or "http://127.0.0.1:8000"
    url = url if "://" in url else f"http://{url}"
    return {
        "base_url": url.rstrip("/").removesuffix("/v1") + "/v1",
        # Given none, the SDK would send the user's key for OpenAI.
        "api_key": api_key or os.environ.get("GYRE_API_KEY") or "unused",
    }


class Gyre:
    """A gyre server. Call a route for the whole reply, or its `.stream` for chunks.

    `url` and `api_key` default to `GYRE_URL` and `GYRE_API_KEY`, and `model` is used by calls that
    name none. `options`, such as `timeout` and `max_retries`, go to the SDK's client, `openai`.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        model: str | None = None,
        **options: Any,
    ) -> None:
        self.openai = OpenAI(**_address(url, api_key), **options)
        self.complete = Route(self.openai, model, _routes.complete)
        self.chat = Route(self.openai, model, _routes.chat)
        self.generate = Route(self.openai, model, _routes.generate)
        self.likelihood = Route(self.openai, model, _routes.likelihood).__call__
        self.solve = Route(self.openai, model, _routes.solve)

    def close(self) -> None:
        self.openai.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncGyre:
    """`Gyre` for asyncio: await a route, or its `.stream`."""

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        model: str | None = None,
        **options: Any,
    ) -> None:
        self.openai = AsyncOpenAI(**_address(url, api_key), **options)
        self.complete = AsyncRoute(self.openai, model, _routes.complete)
        self.chat = AsyncRoute(self.openai, model, _routes.chat)
        self.generate = AsyncRoute(self.openai, model, _routes.generate)
        self.likelihood = AsyncRoute(self.openai, model, _routes.likelihood).__call__
        self.solve = AsyncRoute(self.openai, model, _routes.solve)

    async def close(self) -> None:
        await self.openai.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
