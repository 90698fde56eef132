"""Describes what the Python client exports, as one fact to a line, by public names only.

Every line of python_client.txt must stay true, and lines are only ever added. The facts are cut so
that an addition removes none: an argument or a request's key has a line for each type or word that
it accepts, so it may accept more. A reply's field has one line for its whole type, since a wider
type would break the programs that read it.

To pin a later release's additions, run this at the top of the repository:

    PYTHONPATH=clients/python/src .venv/bin/python tests/released/pin_python.py
"""

import asyncio
import importlib
import inspect
import json
import sys
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import httpx2
import openai

PINNED = Path(__file__).with_name("python_client.txt")
PACKAGE = "gyre_client"
CLIENTS = ["Gyre", "AsyncGyre"]
CONTEXT_MANAGER_METHODS = ["__enter__", "__exit__", "__aenter__", "__aexit__"]
POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
# The SDK builds a reply from any object, but takes a chunk for a `Solution` only if it is whole.
SOLUTION = {"object": "solution", "id": "", "created": 0, "model": "", "seed": 0}
SOLUTION |= {"solution": "", "tokens": [], "valid": True}
SOLUTION |= {"keeps_givens": True, "verifier_assisted": False}
SOLUTION["compute"] = dict.fromkeys(
    ["trajectories", "segments", "forward_passes", "core_passes", "core_passes_saved"], 0
)
CANNED_CHUNKS = [{"object": "solution.segment"}, SOLUTION]


def is_ours(value: object) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] == PACKAGE


def is_union(annotation: object) -> bool:
    return typing.get_origin(annotation) in (typing.Union, types.UnionType)


def exports() -> dict[str, Any]:
    """Each public path and its value. A module's imports from other packages are not exports."""
    package = importlib.import_module(PACKAGE)
    found = {name: getattr(package, name) for name in package.__all__}
    for prefix, module in list(found.items()):
        if inspect.ismodule(module):
            for name, value in vars(module).items():
                is_alias = isinstance(value, types.UnionType)
                if not name.startswith("_") and (is_ours(value) or is_alias):
                    found[f"{prefix}.{name}"] = value
    return found


def type_name(annotation: Any) -> str:
    """A type in words that do not depend on the module that defines it."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if is_union(annotation) or origin is typing.Literal:
        return " | ".join(sorted(alternatives(annotation)))
    if origin is not None:
        return f"{type_name(origin)}[{', '.join(map(type_name, arguments))}]"
    if annotation in (None, types.NoneType):
        return "None"
    if annotation is inspect.Parameter.empty:
        return "Any"
    if is_ours(annotation):
        # A class that is renamed keeps its place here, so long as the old name still leads to it.
        names = [path.rpartition(".")[2] for path, own in exports().items() if own is annotation]
        pinned = [name for name in names if f".{name} is exported\n" in PINNED.read_text()]
        return str(min(pinned or names or [annotation.__name__]))
    prefix = "openai." if annotation.__module__.startswith("openai") else ""
    return f"{prefix}{annotation.__name__}"


def alternatives(annotation: Any) -> Iterator[str]:
    if is_union(annotation):
        for member in typing.get_args(annotation):
            yield from alternatives(member)
    elif typing.get_origin(annotation) is typing.Literal:
        yield from map(repr, typing.get_args(annotation))
    else:
        yield type_name(annotation)


def accepted_types(annotation: Any) -> Iterator[str]:
    """The alternatives of an input, and within a list those of its items."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if is_union(annotation):
        for member in arguments:
            yield from accepted_types(member)
    elif origin in (Iterable, Sequence):
        yield from (f"{origin.__name__}[{item}]" for item in accepted_types(arguments[0]))
    else:
        yield from alternatives(annotation)


def accepts(path: str, annotation: Any) -> Iterator[str]:
    yield from (f"{path} accepts {each}" for each in accepted_types(annotation))


def typed_dict_facts(path: str, typed_dict: Any) -> Iterator[str]:
    yield f"{path} is a TypedDict that requires {sorted(typed_dict.__required_keys__)}"
    for key, annotation in typing.get_type_hints(typed_dict).items():
        yield from accepts(f"{path}[{key}]", annotation)


def reply_facts(path: str, model: type[openai.BaseModel]) -> Iterator[str]:
    """The fields of the SDK's own classes are the SDK's to keep, so only their class is pinned."""
    bases = [
        base
        for base in model.__mro__
        if base.__module__.startswith("openai") and issubclass(base, openai.BaseModel)
    ]
    yield from (f"{path} extends {type_name(base)}" for base in bases)
    inherited = {name: field.annotation for name, field in bases[0].model_fields.items()}
    own = {
        name: field
        for name, field in model.model_fields.items()
        if inherited.get(name) != field.annotation
    }
    yield f"{path} requires {sorted(name for name in own if own[name].is_required())}"
    for name, field in own.items():
        default = "" if field.is_required() else f" = {field.get_default()!r}"
        yield f"{path}.{name}: {type_name(field.annotation)}{default}"


def argument_facts(path: str, signature: inspect.Signature) -> Iterator[str]:
    named = [each for each in signature.parameters.values() if each.kind not in VARIADIC]
    required = [each.name for each in named if each.default is each.empty]
    for position, parameter in enumerate(signature.parameters.values()):
        argument = f"{path}({parameter.name})"
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            [keywords] = typing.get_args(parameter.annotation)
            required += sorted(keywords.__required_keys__)
            for key, annotation in typing.get_type_hints(keywords).items():
                yield f"{path}({key}) is a keyword"
                yield from accepts(f"{path}({key})", annotation)
            continue
        if parameter.kind in VARIADIC:
            yield f"{path} takes any {parameter.kind.description} arguments"
            continue
        if parameter.kind in POSITIONAL:
            yield f"{argument} is at position {position}"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{argument} is a keyword"
        if parameter.default is not parameter.empty:
            yield f"{argument} defaults to {parameter.default!r}"
        yield from accepts(argument, parameter.annotation)
    yield f"{path}() requires {required}"


def route_signature(route: Callable[..., Any]) -> inspect.Signature:
    """A method that only forwards `*args, **kwargs` takes the arguments of its route."""
    signature = inspect.signature(route, eval_str=True)
    if tuple(each.kind for each in signature.parameters.values()) == VARIADIC:
        return inspect.signature(route.__self__, eval_str=True)  # type: ignore[attr-defined]
    return signature


async def call_facts(path: str, route: Callable[..., Any]) -> list[str]:
    """A route's return type is generic, so call it and see what comes back."""
    signature = route_signature(route)
    facts = list(argument_facts(path, signature))
    parameters = signature.parameters.values()
    result = route(*["" for p in parameters if p.kind in POSITIONAL and p.default is p.empty])
    returned = ""
    if inspect.iscoroutine(result):
        returned, result = "a coroutine of ", await result
    returned += type_name(type(result))
    if isinstance(result, openai.AsyncStream):
        returned += f" of {sorted({type_name(type(chunk)) async for chunk in result})}"
    elif isinstance(result, openai.Stream):
        returned += f" of {sorted({type_name(type(chunk)) for chunk in result})}"
    return [*facts, f"{path}() returns {returned}"]


def canned_response(request: httpx2.Request) -> httpx2.Response:
    if json.loads(request.content).get("stream"):
        events = "".join(f"data: {json.dumps(chunk)}\n\n" for chunk in CANNED_CHUNKS)
        return httpx2.Response(200, text=events)
    return httpx2.Response(200, json={})


async def member_facts(path: str, member: Any) -> list[str]:
    if path.endswith(("__", ".close")):
        kind = "an async method" if inspect.iscoroutinefunction(member) else "a method"
        return [f"{path} is {kind}", *argument_facts(path, route_signature(member))]
    if not callable(member):
        return [f"{path}: {type_name(type(member))}"]
    facts = await call_facts(path, member)
    if hasattr(member, "stream"):
        facts += await call_facts(f"{path}.stream", member.stream)
    return facts


async def client_facts(path: str, client_class: Any) -> list[str]:
    def connect() -> Any:
        http_class = httpx2.AsyncClient if path.startswith("Async") else httpx2.Client
        return client_class(http_client=http_class(transport=httpx2.MockTransport(canned_response)))

    facts = list(argument_facts(path, inspect.signature(client_class, eval_str=True)))
    for name in dir(connect()):
        if not name.startswith("_") or name in CONTEXT_MANAGER_METHODS:
            try:
                facts += await member_facts(f"{path}.{name}", getattr(connect(), name))
            except Exception as error:
                # A new member need not suit our blind call. An old one loses its facts, and fails.
                print(f"cannot describe {path}.{name}: {error!r}", file=sys.stderr)
    return facts


def facts() -> set[str]:
    package = importlib.import_module(PACKAGE)
    found = set()
    if Path(inspect.getfile(package)).with_name("py.typed").exists():
        found.add("py.typed is present")
    for path, value in exports().items():
        found.add(f"{path} is exported")
        if path in CLIENTS:
            found.update(asyncio.run(client_facts(path, value)))
        elif typing.is_typeddict(value):
            found.update(typed_dict_facts(path, value))
        elif is_union(value):
            found.update(accepts(path, value))
        elif inspect.isclass(value) and issubclass(value, openai.BaseModel):
            found.update(reply_facts(path, value))
        elif inspect.isfunction(value):
            signature = inspect.signature(value, eval_str=True)
            found.update(argument_facts(path, signature))
            found.add(f"{path}() returns {type_name(signature.return_annotation)}")
    return found


if __name__ == "__main__":
    lines = facts() | set(PINNED.read_text().splitlines())
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
