"""Wherever `/openapi.json` has an object, a list is refused by the path of the field."""

import pytest

from harness import GOLDENS, Server

CHAT = "/v1/chat/completions"
HI = [{"role": "user", "content": "Hi"}]
# A body that each route accepts.
BODIES = {
    "/v1/completions": {"prompt": "a", "max_tokens": 1},
    CHAT: {"messages": HI, "max_tokens": 1},
    "/generate": {"prompt": "a", "max_tokens": 1},
    "/v1/generate": {"prompt": "a", "max_tokens": 1},
    "/v1/likelihood": {"prompt": "a", "completion": "b"},
    "/v1/solve": {"puzzle": "." * 81, "segments": 1},
    "/tokenize": {"messages": HI},
    "/detokenize": {"tokens": [5]},
}


@pytest.fixture(scope="module")
def server():
    with Server(GOLDENS / "ouro", GOLDENS / "eqr") as server:
        yield server


def object_paths(schema, path=()):
    """The path of each object in a schema, as field names and the list index 0."""
    if not isinstance(schema, dict):
        return
    if "object" in schema.get("type", []):
        yield path
    for name, field in schema.get("properties", {}).items():
        yield from object_paths(field, (*path, name))
    yield from object_paths(schema.get("items"), (*path, 0))
    for alternative in [*schema.get("anyOf", []), *schema.get("oneOf", [])]:
        yield from object_paths(alternative, path)


def nested(path, value):
    """The smallest JSON that has `value` at `path`."""
    for step in reversed(path):
        value = [value] if step == 0 else {step: value}
    return value


def test_a_list_is_refused_in_place_of_every_object(server):
    tried = set()
    for route, methods in server.request("GET", "/openapi.json").json["paths"].items():
        if "post" not in methods:
            continue
        server.post(route, **BODIES[route])
        schema = methods["post"]["requestBody"]["content"]["application/json"]["schema"]
        for path in set(object_paths(schema)) - {()}:
            field = "".join("[0]" if step == 0 else f".{step}" for step in path).lstrip(".")
            for value in [[], ["a"]]:
                error = server.request("POST", route, BODIES[route] | nested(path, value)).error()
                assert error["param"] == field, route
                assert error["message"] == f"{field}: invalid type: sequence, expected an object"
            tried.add(field)
    # The walk reaches into lists, optional fields and alternatives.
    assert tried >= {
        "depth",
        "response_format.json_schema",
        "messages[0].content[0]",
        "tools[0].function",
        "tool_choice.allowed_tools.tools[0].function",
    }


def test_a_scalar_is_refused_without_the_name_of_a_rust_type(server):
    error = server.request("POST", CHAT, BODIES[CHAT] | {"depth": 3}).error()
    assert error["message"] == "depth: invalid type: integer `3`, expected an object"
