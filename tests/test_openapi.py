"""`/openapi.json` describes what the server takes and gives."""

import pytest
from jsonschema import Draft202012Validator

from harness import GOLDENS, Server

CHAT = "/v1/chat/completions"
HI = [{"role": "developer", "content": [{"type": "text", "text": "Hi"}]}]
SHORT = {"max_tokens": 4, "seed": 2**64 - 1, "stop": None, "novel": 1}
DETAILS = {"trace": True, "return_token_ids": True, "stream_options": {"include_usage": True}}
PUZZLE = {"puzzle": "." * 81, "segments": 2}
# A value of each JSON type.
SAMPLES = [True, -3, 0.5, 10**6, "a", ["a"], [0.5], [], [None, None], {"a": "a"}]


@pytest.fixture(scope="module")
def server():
    models = {"looped": "ouro", "masked": "llada", "latent": "ponderlm2", "solver": "eqr"}
    names = [f"--served-model-name={name}" for name in models]
    with Server(*(GOLDENS / folder for folder in models.values()), *names) as server:
        yield server


@pytest.fixture(scope="module")
def document(server):
    return server.request("GET", "/openapi.json").json


def closed(schema):
    """The schema of a reply, made to refuse the keys that it does not name."""
    if isinstance(schema, list):
        return [closed(part) for part in schema]
    if not isinstance(schema, dict):
        return schema
    schema = {key: closed(value) for key, value in schema.items()}
    whole = "properties" in schema and set(schema["properties"]) not in [{"message"}, {"delta"}]
    return schema | {"unevaluatedProperties": False} if whole else schema


def takes(document, path):
    schema = document["paths"][path]["post"]["requestBody"]["content"]["application/json"]["schema"]
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def gives(document, path, media="application/json", key="schema"):
    [operation] = document["paths"][path].values()
    schema = closed(operation["responses"]["200"]["content"][media][key])
    return Draft202012Validator(schema | {"components": document["components"]})


CONVERGED = {"exit": "latent-diff", "threshold": 0.5, "kv": None}
REQUESTS = [
    ("/v1/completions", SHORT | {"prompt": "a"}),
    ("/v1/completions", SHORT | DETAILS | {"prompt": [[5, 6], "a"], "echo": True, "logprobs": 2}),
    ("/v1/completions", SHORT | {"prompt": "a", "depth": CONVERGED}),
    (CHAT, SHORT | {"messages": HI, "response_format": {"type": "json_object"}}),
    (CHAT, SHORT | DETAILS | {"messages": HI, "logprobs": True, "top_logprobs": 2}),
    ("/generate", SHORT | {"prompt": [5], "logprobs": 0, "logit_bias": {"7": 1}}),
    ("/v1/generate", {"model": "masked", "template": ["a", 3, [5]], "reveals": True}),
    ("/v1/likelihood", {"prompt": "a", "completion": [5, 6]}),
    ("/v1/likelihood", {"model": "masked", "prompt": "", "completion": [5], "method": "elbo"}),
    ("/v1/completions", SHORT | DETAILS | {"model": "latent", "prompt": "a", "n": 2, "vote": True}),
    ("/v1/solve", PUZZLE | {"restarts": 2, "select": "q_halt", "trace": True}),
    ("/v1/solve", PUZZLE | {"particles": 2, "noise": 0.1}),
    ("/tokenize", {"prompt": "a"}),
    ("/detokenize", {"tokens": [5]}),
]


@pytest.mark.parametrize(("path", "body"), REQUESTS)
def test_requests_and_replies_fit_their_schemas(server, document, path, body):
    takes(document, path).validate(body)
    gives(document, path).validate(server.post(path, **body))
    if "stream" in takes(document, path).schema["properties"]:
        for chunk in server.stream(path, **body):
            gives(document, path, "text/event-stream", "x-event-data").validate(chunk)


@pytest.mark.parametrize(("path", "body"), dict(reversed(REQUESTS)).items())
def test_what_a_schema_forbids_is_refused_and_any_optional_field_may_be_null(
    server, document, path, body
):
    validator, error = takes(document, path), document["components"]["schemas"]["Error"]
    for field in validator.schema["properties"]:
        optional = field not in validator.schema["required"]
        assert validator.is_valid(body | {field: None}) == optional, field
        for value in SAMPLES:
            if not validator.is_valid(bad := body | {field: value}):
                response = server.request("POST", path, bad)
                assert response.status == 400, bad
                Draft202012Validator(error).validate(response.json)


def test_what_can_be_got_fits_its_schema(server, document):
    for path in ["/v1/models", "/v1/models/{id}", "/tokenizer_info"]:
        gives(document, path).validate(server.request("GET", path.format(id="masked")).json)


def test_the_key_guards_the_routes_that_are_said_to_need_it(document):
    assert '"security"' not in str(document["paths"]).replace("'", '"')
    with Server(GOLDENS / "llama", "--api-key", "sesame") as server:
        for path, item in server.request("GET", "/openapi.json").json["paths"].items():
            [(method, operation)] = item.items()
            refused = server.request(method.upper(), path.format(id="a")).status == 401
            assert refused == ("security" in operation) == (path not in ["/health", "/metrics"])
