"""Every name that a program may rely on is a line of interface.txt. Lines are only ever added."""

import re
from pathlib import Path

import pytest

from grpc_client import Client
from harness import GOLDENS, Server, failure, gyre, variant

PINNED = Path(__file__).with_name("interface.txt").read_text().splitlines()
# A checkpoint for each set of keys that gyre.json may have.
SETTINGS = [
    ("ouro", "depth", {}),
    ("llada", "diffusion", {}),
    ("eqr", "solver", {"task": "sudoku"}),
    *[
        ("llama", "latent", {"method": method})
        for method in ["ponderlm2", "coconut", "codi", "pccot", "colar", "ltf", "hybridcot"]
    ],
]


@pytest.fixture(scope="module")
def server():
    models = [GOLDENS / name for name in ["ouro", "llada", "mux"]]
    with Server(*models, "demo-solver", "--grpc-port", 0) as server:
        yield server


def flags(*command):
    text = gyre(*command, "-h").stdout
    # Under a heading with a long flag, each flag's help starts on the line below it.
    text = text.replace("\n" + " " * 10, " ")
    for flag, variable in re.findall(r"^ +(?:-\w, )?(--[\w-]+)(?:.*\[env: (\w+))?", text, re.M):
        yield " ".join(["gyre", *command, flag, variable]).strip()
    listed = text.partition("Commands:\n")[2].partition("\n\n")[0]
    for name in set(re.findall(r"^  ([\w-]+)", listed, re.M)) - {"help"}:
        yield from flags(*command, name)


def fields(schema, path):
    """Each field's path, and each word that a field may hold."""
    if not isinstance(schema, dict):
        return
    for word in [*schema.get("enum", []), schema.get("const")]:
        if word is not None:
            yield f"{path}={word}"
    for name, inner in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from fields(inner, f"{path}.{name}")
    for inner in [schema.get("items"), *schema.get("anyOf", []), *schema.get("oneOf", [])]:
        yield from fields(inner, path)


def routes(server):
    for path, item in server.request("GET", "/openapi.json").json["paths"].items():
        [(method, operation)] = item.items()
        yield (route := f"{method.upper()} {path}")
        sides = {
            "request": operation.get("requestBody", {}),
            "reply": operation["responses"]["200"],
        }
        for side, body in sides.items():
            for media in body.get("content", {}).values():
                yield from fields(media.get("schema"), f"{route} {side}")
                yield from fields(media.get("x-event-data"), f"{route} event")


def messages(server):
    def members(message):
        for field in message.fields:
            yield f"{message.full_name}.{field.name} = {field.number}, type {field.type}"
        for nested in message.nested_types:
            yield from members(nested)

    with Client(server) as client:
        for method in client.methods("gyre.v1.Gyre").values():
            yield f"{method.full_name}({method.input_type.name}) {method.output_type.name}"
        file = client.pool.FindServiceByName("gyre.v1.Gyre").file
        for message in file.message_types_by_name.values():
            yield from members(message)


def metrics(server):
    for model in ["ouro", "llada", "mux"]:
        server.complete(model=str(GOLDENS / model), max_tokens=4)
    server.post("/v1/solve", puzzle="." * 16)
    for name, labels in re.findall(
        r"^([\w:]+)\{(.*)\}", server.request("GET", "/metrics").text, re.M
    ):
        yield " ".join([name, *re.findall(r'(\w+)="', labels)])


def with_sorted_labels(line):
    """A metric's labels come in any order."""
    kind, name, *labels = line.split()
    return " ".join([kind, name, *sorted(labels)])


def settings(tmp_path):
    """The refusal of an unknown key lists the known ones."""
    for index, (name, group, keys) in enumerate(SETTINGS):
        folder = variant(name, tmp_path / str(index), gyre={group: keys | {"novel": 1}})
        known = re.search(r"(?:\(only|expected one of) (.*)", failure("inspect", folder))[1]
        yield from (f"{group}.{key}" for key in re.findall(r"\w+", known))


@pytest.mark.parametrize("kind", ["flag", "http", "grpc", "metric", "gyre.json"])
def test_no_name_goes_and_new_ones_are_pinned(server, tmp_path, kind):
    names = {
        "flag": flags(),
        "http": routes(server),
        "grpc": messages(server),
        "metric": metrics(server),
        "gyre.json": settings(tmp_path),
    }
    offered = {f"{kind}: {name}" for name in names[kind]}
    pinned = {line for line in PINNED if line.startswith(f"{kind}: ")}
    if kind == "metric":
        offered, pinned = ({*map(with_sorted_labels, lines)} for lines in [offered, pinned])
    assert not pinned - offered, "programs may rely on these"
    assert not offered - pinned, "add these to interface.txt:\n" + "\n".join(
        sorted(offered - pinned)
    )
