"""Writes the Rust programs that pin what `gyre_engine` and `gyre_client` export.

A program names every exported item by its public path and with its full type, so it compiles only
while all of them are as they were. It is written once, at a release, and never edited. To pin a
later release, and with it that release's additions, run this at the top of the repository:

    RUSTDOCFLAGS='-Zunstable-options --output-format json --document-hidden-items' \\
        RUSTC_BOOTSTRAP=1 cargo doc --workspace --lib --no-deps --target-dir target/api
    python tests/released/pin_rust.py target/api/doc 0.2.0

Then name the two new files in engine/tests/released.rs and clients/rust/tests/released.rs, beside
the old ones. rustdoc's JSON is unstable, which is why no test reads it. This script stops at any
construct that it does not know. It cannot see an `impl ... for dyn Trait`, which rustdoc leaves
out: pin a new one as rust/gyre_engine_0_1_0_objects.rs does.
"""

import json
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

Json = dict[str, Any]

FORMAT_VERSION = 57  # Of Rust 1.95.
PINNED_CRATES = ["gyre_engine", "gyre_client"]
# `gyre_engine` re-exports types of these.
INNER_CRATES = ["gyre_models", "gyre_kernels"]
PRELUDE = {
    *["Box", "Option", "Result", "String", "Vec"],
    *["Clone", "Copy", "Default", "Eq", "Ord", "PartialEq", "PartialOrd", "Send", "Sync", "Unpin"],
    *["AsRef", "From", "Into", "IntoIterator", "Iterator"],
}
# rustdoc gives the path where an item is defined, which may lead through private modules.
PUBLIC_PATHS = {
    "alloc::sync::Arc": "std::sync::Arc",
    "core::error::Error": "std::error::Error",
    "core::fmt::Debug": "std::fmt::Debug",
    "core::fmt::Display": "std::fmt::Display",
    "core::panic::unwind_safe::RefUnwindSafe": "std::panic::RefUnwindSafe",
    "core::panic::unwind_safe::UnwindSafe": "std::panic::UnwindSafe",
    "core::str::traits::FromStr": "std::str::FromStr",
    "core::task::poll::Poll": "std::task::Poll",
    "core::task::wake::Context": "std::task::Context",
    "core::time::Duration": "std::time::Duration",
    "schemars::JsonSchema": "schemars::JsonSchema",
    "serde_core::de::DeserializeOwned": "serde::de::DeserializeOwned",
    "serde_core::ser::Serialize": "serde::Serialize",
    "serde_json::map::Map": "serde_json::Map",
    "serde_json::value::Value": "serde_json::Value",
    "std::path::Path": "std::path::Path",
}
# No program on stable Rust can depend on these.
IGNORED_TRAITS = {"Drop", "Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"}
# An implementation of one of these exists only with the Cargo feature of that name.
FEATURES = {"JsonSchema": "schemars"}

HEADER = """\
//! All that `{crate}` {version} exported, by public path and with its full type.
//!
//! Nothing here runs. If this file does not compile, then neither does some program that was
//! written against that release: change the library, and never this file. Additions to the library
//! leave it compiling. `tests/released/pin_rust.py` wrote it, and says how a later release's
//! additions get a file of their own.

#![allow(dead_code, deprecated, unreachable_patterns, unused_imports, clippy::all)]

use {crate} as api;
{imports}

fn has_type<T>(_: T) {{}}
fn is_send(_: impl Send) {{}}
"""


class NotExportedError(Exception):
    """A type of ours that no user can name."""


def tagged(value: Json | str) -> tuple[str, Any]:
    """The variant and the content of one of rustdoc's enums."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


def angled(arguments: list[str]) -> str:
    return f"<{', '.join(arguments)}>" if arguments else ""


@dataclass
class Renderer:
    """Turns one crate's types into source text that is valid outside that crate."""

    crate: Json
    exported: dict[str, str]  # From the path where an item is defined to its public name.
    imports: set[str]
    self_type: str = "Self"
    elided_lifetime: str = ""
    # Each `impl Trait` among a function's arguments becomes one of these type parameters.
    hoisted: list[str] = field(default_factory=list)

    def item(self, id: int) -> Json:
        item: Json = self.crate["index"][str(id)]
        return item

    def defined_at(self, id: int) -> str:
        return "::".join(self.crate["paths"][str(id)]["path"])

    def path(self, path: Json, bindings: tuple[str, ...] = ()) -> str:
        defined = self.defined_at(path["id"])
        name = defined.rpartition("::")[2]
        if defined.startswith("gyre_"):
            if defined not in self.exported:
                raise NotExportedError(defined)
            name = f"api::{self.exported[defined]}"
        elif name not in PRELUDE:
            public = PUBLIC_PATHS[defined]
            if name in FEATURES:
                name = public
            else:
                self.imports.add(public)
        given = path["args"]["angle_bracketed"] if path["args"] else {"args": [], "constraints": []}
        arguments = [each.get("lifetime") or self.type(each["type"]) for each in given["args"]]
        for constraint in given["constraints"]:
            value = self.type(constraint["binding"]["equality"]["type"])
            arguments.append(f"{constraint['name']} = {value}")
        return name + angled([*arguments, *bindings])

    def type(self, type: Json) -> str:
        match tagged(type):
            case "resolved_path", path:
                return self.path(path)
            case "generic", "Self":
                return self.self_type
            case "generic" | "primitive", name:
                return str(name)
            case "borrowed_ref", reference:
                lifetime = reference["lifetime"] or self.elided_lifetime
                mutable = "mut" if reference["is_mutable"] else ""
                return f"&{lifetime} {mutable} {self.type(reference['type'])}"
            case "tuple", members:
                return "(" + "".join(f"{self.type(member)}," for member in members) + ")"
            case "slice", element:
                return f"[{self.type(element)}]"
            case "array", array:
                return f"[{self.type(array['type'])}; {array['len']}]"
            case "dyn_trait", {"traits": traits, "lifetime": None}:
                return "dyn " + " + ".join(self.path(each["trait"]) for each in traits)
            case "impl_trait", bounds:
                rendered = self.bounds(bounds)
                name = f"Impl{len(self.hoisted)}"
                self.hoisted.append(f"{name}: {rendered}")
                return name
        raise NotImplementedError(type)

    def bounds(self, bounds: list[Json]) -> str:
        def render(bound: Json) -> str:
            match tagged(bound):
                case "trait_bound", {"trait": trait, "generic_params": [], "modifier": "none"}:
                    return self.path(trait)
                case "outlives", lifetime:
                    return str(lifetime)
                case "use", []:
                    return "use<>"
            raise NotImplementedError(bound)

        return " + ".join(map(render, bounds))

    def parameters(self, generics: Json) -> list[str]:
        """The named type parameters, each with all its bounds."""
        bounds = {
            parameter["name"]: list(parameter["kind"]["type"]["bounds"])
            for parameter in generics["params"]
            if not parameter["kind"]["type"]["is_synthetic"]
        }
        for predicate in generics["where_predicates"]:
            predicate = predicate["bound_predicate"]
            bounds[predicate["type"]["generic"]] += predicate["bounds"]
        return [f"{name}: {self.bounds(own)}" if own else name for name, own in bounds.items()]


def names_of(parameters: list[str]) -> list[str]:
    return [parameter.partition(":")[0] for parameter in parameters]


def pin_function(renderer: Renderer, item: Json, owner: str, outer: list[str]) -> Iterator[str]:
    """`owner` is the path before the function's name, and `outer` has its type parameters."""
    name, function = item["name"], item["inner"]["function"]
    header, inputs, output = (function["header"], *map(function["sig"].get, ["inputs", "output"]))
    renderer = replace(renderer, hoisted=[])
    own = renderer.parameters(function["generics"])
    callee = f"{owner}::{name}" + (f"::{angled(names_of(own))}" if own else "")
    types = [renderer.type(type) for _, type in inputs]
    parameters = [*outer, *own, *renderer.hoisted]
    names = ["receiver" if name == "self" else name for name, _ in inputs]
    arguments = ", ".join(f"{name}: {type}" for name, type in zip(names, types, strict=True))
    call = f"{callee}({', '.join(names)})"
    if header["is_unsafe"]:
        raise NotImplementedError(name)

    if header["is_async"] or (output and "impl_trait" in output):
        # The return type has no name, so pin its bounds, and that it may move to another thread.
        if header["is_async"]:
            bounds = f"Future<Output = {renderer.type(output) if output else '()'}>"
        else:
            bounds = renderer.bounds(output["impl_trait"])
        yield f"fn {name}{angled(parameters)}({arguments}) -> impl {bounds} {{ {call} }}"
        sendable = [f"{each}{' +' if ':' in each else ':'} Send + Sync" for each in parameters]
        yield f"fn {name}_is_send{angled(sendable)}({arguments}) {{ is_send({call}); }}"
        return

    returned = renderer.type(output) if output else "()"
    if header["is_const"]:
        yield f"const fn {name}_is_const{angled(parameters)}({arguments}) -> {returned} {{{call}}}"
    lifetimes = []
    if "& " in returned and names[0] == "receiver":
        # A function pointer has no `self` from which a returned reference takes its lifetime.
        borrowing = replace(renderer, elided_lifetime="'a")
        lifetimes, types[0], returned = ["'a"], borrowing.type(inputs[0][1]), borrowing.type(output)
    pointer = f"fn({', '.join(types)})" + (f" -> {returned}" if output else "")
    yield f"fn {name}{angled(lifetimes + parameters)}() {{ has_type::<{pointer}>({callee}); }}"


def pin_pattern(renderer: Renderer, path: str, item: Json, shape: Json | str) -> tuple[str, str]:
    """A pattern for a struct or a variant, and statements that check the types of its fields.

    The pattern has `..` only where users needed it, so a field that would break theirs breaks it.
    """
    is_open = "non_exhaustive" in item["attrs"]
    match tagged(shape):
        case "plain" | "unit", None:
            return path + (" { .. }" if is_open else ""), ""
        case "tuple", ids:
            fields = {f"field{n}": renderer.item(id) for n, id in enumerate(ids) if id is not None}
            if len(fields) == len(ids) and not is_open:
                pattern = f"{path}({', '.join(fields)})"
            else:
                members = [f"{each['name']}: {name}" for name, each in fields.items()]
                pattern = f"{path} {{ {', '.join([*members, '..'])} }}"
        case _, {"fields": ids, "has_stripped_fields": has_private_fields}:
            fields = {renderer.item(id)["name"]: renderer.item(id) for id in ids}
            rest = [".."] if is_open or has_private_fields else []
            pattern = f"{path} {{ {', '.join([*fields, *rest])} }}"
        case _:
            raise NotImplementedError(shape)
    checks = [
        f"has_type::<{renderer.type(each['inner']['struct_field'])}>({name});"
        for name, each in fields.items()
    ]
    return pattern, "\n".join(checks)


def pin_impls(renderer: Renderer, ids: list[int]) -> Iterator[str]:
    """Pins the methods of a type, and the traits that it implements."""
    traits = defaultdict(list)
    for id in ids:
        impl = renderer.item(id)["inner"]["impl"]
        if impl["blanket_impl"] or impl["is_negative"]:
            continue
        subject = renderer.type(impl["for"])
        members = [renderer.item(id) for id in impl["items"]]
        inside = replace(renderer, self_type=subject)
        if impl["trait"] is None:
            for member in members:
                outer = inside.parameters(impl["generics"])
                yield from pin_function(inside, member, subject.replace("<", "::<", 1), outer)
            continue
        name = renderer.defined_at(impl["trait"]["id"]).rpartition("::")[2]
        if name in IGNORED_TRAITS:
            continue
        generics = impl["generics"]
        if name == "Deserialize":
            if generics["params"][1:]:
                raise NotImplementedError(subject)
            renderer.imports.add("serde::de::DeserializeOwned")
            traits[subject, "", ""].append("DeserializeOwned")
            continue
        bindings = tuple(
            f"{member['name']} = {inside.type(member['inner']['assoc_type']['type'])}"
            for member in members
            if "assoc_type" in member["inner"]
        )
        try:
            bound = inside.path(impl["trait"], bindings)
        except NotExportedError:
            continue  # Such as a conversion from one of our internal errors.
        traits[subject, angled(inside.parameters(generics)), FEATURES.get(name, "")].append(bound)

    for index, ((subject, parameters, feature), bounds) in enumerate(traits.items()):
        gate = f'#[cfg(feature = "{feature}")]' if feature else ""
        yield f"""{gate} fn traits_{index}{parameters}() {{
            fn implements<T: {" + ".join(sorted(bounds))}>() {{}}
            implements::<{subject}>();
        }}"""


def pin_trait(renderer: Renderer, path: str, trait: Json) -> Iterator[str]:
    if trait["generics"]["params"] or trait["is_unsafe"]:
        raise NotImplementedError(path)
    supertraits = renderer.bounds(trait["bounds"])
    methods = [renderer.item(id) for id in trait["items"]]

    # A user's type has only the supertraits, and either the required methods or all of them.
    for implementor, with_provided in [("RequiredMethods", False), ("AllMethods", True)]:
        definitions = []
        for method in methods:
            function = method["inner"]["function"]
            if with_provided or not function["has_body"]:
                inputs, output = function["sig"]["inputs"], function["sig"]["output"]
                arguments = ", ".join(
                    f"{'self' if name == 'self' else '_'}: {renderer.type(type)}"
                    for name, type in inputs
                )
                returned = f"-> {renderer.type(output)}" if output else ""
                definitions.append(
                    f"fn {method['name']}({arguments}) {returned} {{ unreachable!() }}"
                )
        yield f"struct {implementor}<T>(T);"
        body = "\n".join(definitions)
        yield f"impl<T> {path} for {implementor}<T> where Self: {supertraits} {{ {body} }}"

    yield f"""fn supertraits<T: {path}>() {{
        fn implements<T: {supertraits}>() {{}}
        implements::<T>();
    }}"""
    for method in methods:
        caller = replace(renderer, self_type="T")
        yield from pin_function(caller, method, f"<T as {path}>", [f"T: {path}"])
    if trait["is_dyn_compatible"]:
        yield f"fn is_dyn_compatible(_: &dyn {path}) {{}}"


def pin_item(renderer: Renderer, name: str, item: Json) -> Iterator[str]:
    path = f"api::{name}"
    kind, inner = tagged(item["inner"])
    if kind == "trait":
        yield from pin_trait(renderer, path, inner)
        return
    if kind == "function":
        yield from pin_function(renderer, item, "api", [])
        return
    if kind not in ("struct", "enum", "type_alias"):
        raise NotImplementedError(f"{kind} {name}")

    parameters = renderer.parameters(inner["generics"])
    signature = f"{angled(parameters)}(value: {path}{angled(names_of(parameters))})"
    if kind == "type_alias":
        yield f"fn stands_for{signature} -> {renderer.type(inner['type'])} {{ value }}"
        return
    if kind == "struct":
        pattern, checks = pin_pattern(renderer, path, item, inner["kind"])
        if checks or not pattern.endswith("{ .. }"):
            yield f"fn fields{signature} {{ let {pattern} = value; {checks} }}"
    else:
        arms = []
        for variant in map(renderer.item, inner["variants"]):
            shape = variant["inner"]["variant"]["kind"]
            pattern, checks = pin_pattern(renderer, f"{path}::{variant['name']}", variant, shape)
            arms.append(f"{pattern} => {{ {checks} }}")
        if "non_exhaustive" in item["attrs"] or inner["has_stripped_variants"]:
            arms.append("_ => {}")
        yield f"fn variants{signature} {{ match value {{ {' '.join(arms)} }} }}"
    yield from pin_impls(renderer, inner["impls"])


def program(crates: dict[str, Json], crate_name: str, version: str) -> str:
    crate = crates[crate_name]
    exported = {}
    for id in crate["index"][str(crate["root"])]["inner"]["module"]["items"]:
        item = crate["index"][str(id)]
        named = item["inner"].get("use", item)
        if named.get("is_glob"):
            raise NotImplementedError(named)
        exported["::".join(crate["paths"][str(named["id"])]["path"])] = named["name"]

    imports: set[str] = set()
    modules = []
    for defined, name in sorted(exported.items(), key=lambda entry: entry[1]):
        renderer = Renderer(crates[defined.partition("::")[0]], exported, imports)
        [item] = [
            renderer.item(id)
            for id, summary in renderer.crate["paths"].items()
            if "::".join(summary["path"]) == defined and summary["kind"] != "module"
        ]
        module = re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower()
        checks = "\n".join(pin_item(renderer, name, item))
        modules.append(f"mod {module} {{\nuse super::*;\n\n{checks}\n}}\n")
    uses = "\n".join(f"use {path};" for path in sorted(imports))
    return "\n".join([HEADER.format(crate=crate_name, version=version, imports=uses), *modules])


def main() -> None:
    folder, version = sys.argv[1:]
    crates = {
        name: json.loads(Path(folder, f"{name}.json").read_text())
        for name in PINNED_CRATES + INNER_CRATES
    }
    if any(crate["format_version"] != FORMAT_VERSION for crate in crates.values()):
        sys.exit(f"this script reads version {FORMAT_VERSION} of rustdoc's JSON")
    for name in PINNED_CRATES:
        source = program(crates, name, version)
        path = Path(__file__).with_name("rust") / f"{name}_{version.replace('.', '_')}.rs"
        with path.open("x") as file:  # A release's file is never written again.
            file.write(source)
        subprocess.run(["rustfmt", "--edition", "2024", path], check=True)


if __name__ == "__main__":
    main()
