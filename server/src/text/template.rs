//! Chat templates, rendered byte for byte as `transformers` renders them.

use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, bail, ensure};
use gyre_models::ModelSource;
use gyre_models::files::read_input;
use minijinja::value::Serde;
use minijinja::{Environment, Error};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::sandbox::Sandbox;
use super::{ToolCallFormat, jinja};

const DEFAULT: &str = "default";
const TOOL_USE: &str = "tool_use";
const MAX_BYTES: usize = 128 << 10;
const STACK_PER_BYTE: usize = 2 << 10;
/// Of a rendering: twice the largest request.
const MAX_OUTPUT: usize = 16 << 20;

pub(super) type Variables = Map<String, Value>;

pub(crate) struct ChatTemplate {
    renderer: Renderer,
    source: String,
    /// Of the variables that it reads.
    names: Vec<String>,
    pub(crate) call_format: ToolCallFormat,
}

enum Renderer {
    /// For our own templates, and those on the command line.
    Trusted(Box<Compiled>),
    Sandboxed(Box<Sandbox>),
}

#[derive(Deserialize, Serialize)]
pub(super) struct Sources {
    default: String,
    tool_use: Option<String>,
}

#[derive(Default, Deserialize)]
struct Config {
    chat_template: Option<Listed>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a template, or a list of objects with `name` and `template`")]
enum Listed {
    One(String),
    Named(Vec<Named>),
}

#[derive(Deserialize)]
struct Named {
    name: String,
    template: String,
}

/// The value of `--chat-template`, with its file already read: that may be a pipe.
#[derive(Clone)]
pub(crate) enum TemplateArgument {
    Inline(String),
    File { path: PathBuf, text: String },
}

impl TemplateArgument {
    /// `argument` is a file's path, or the template itself.
    pub(crate) fn read(argument: &str) -> Result<Self> {
        let path = Path::new(argument);
        if argument.contains('{') && !path.exists() {
            return Ok(Self::Inline(argument.into()));
        }
        Ok(Self::File { path: path.into(), text: read_input(path)? })
    }
}

impl ChatTemplate {
    /// The checkpoint's template, if it has one.
    pub(crate) fn read(folder: &ModelSource) -> Result<Option<Self>> {
        let file = folder.file("chat_template.jinja");
        if file.exists() {
            return Self::from_file(file.path(), &file.read_text()?).map(Some);
        }
        let file = folder.file("tokenizer_config.json");
        let template = match file.read_json_or_default::<Config>()?.chat_template {
            None => return Ok(None),
            Some(Listed::One(source)) => Self::new(&source, None, false),
            Some(Listed::Named(list)) => {
                let named = |name| list.iter().find(|entry| entry.name == name);
                let Some(default) = named(DEFAULT) else {
                    bail!("{}: no chat template is named {DEFAULT:?}", file.path().display());
                };
                Self::new(&default.template, named(TOOL_USE).map(|entry| &*entry.template), false)
            }
        };
        template.map(Some).with_context(|| format!("{}: chat_template", file.path().display()))
    }

    /// The operator's template: a file, or the template itself.
    pub(crate) fn from_argument(argument: &TemplateArgument) -> Result<Self> {
        match argument {
            TemplateArgument::Inline(text) => {
                Self::new(text, None, true).context("--chat-template")
            }
            TemplateArgument::File { path, text } => Self::from_file(path, text),
        }
    }

    fn from_file(path: &Path, source: &str) -> Result<Self> {
        Self::new(source, None, false).with_context(|| path.display().to_string())
    }

    fn new(source: &str, tool_use: Option<&str>, trusted: bool) -> Result<Self> {
        let sources = Sources { default: source.into(), tool_use: tool_use.map(Into::into) };
        let size = sources.size();
        ensure!(size <= MAX_BYTES, "it has {size} bytes, and a template may have {MAX_BYTES}");
        let compiled = if trusted {
            Compiled::new(&sources).map(|(own, names)| (Renderer::Trusted(own.into()), names))
        } else {
            Sandbox::new(sources).map(|(own, names)| (Renderer::Sandboxed(own.into()), names))
        };
        let (renderer, names) = compiled.map_err(anyhow::Error::msg)?;
        let call_format = ToolCallFormat::of(tool_use.unwrap_or(source));
        Ok(Self { renderer, source: source.into(), names, call_format })
    }

    pub(crate) fn source(&self) -> &str {
        &self.source
    }

    /// Whether the template reads a variable of this name.
    pub(crate) fn uses(&self, variable: &str) -> bool {
        self.names.iter().any(|name| name == variable)
    }

    /// The outer error is not the fault of the variables.
    pub(crate) fn render(&self, variables: &Variables) -> Result<Result<String, String>> {
        match &self.renderer {
            Renderer::Trusted(compiled) => Ok(compiled.render(variables)),
            Renderer::Sandboxed(sandbox) => {
                sandbox.render(variables).context("cannot start the chat template's renderer")
            }
        }
    }
}

impl Sources {
    fn size(&self) -> usize {
        self.default.len().max(self.tool_use.as_ref().map_or(0, String::len))
    }
}

pub(super) struct Compiled(Environment<'static>);

impl Compiled {
    /// With the names of the variables that it reads.
    pub(super) fn new(sources: &Sources) -> Result<(Self, Vec<String>), String> {
        // The compiler recurses once for each operator of a chain, so it gets a stack that fits them.
        let thread = thread::Builder::new().stack_size((4 << 20) + sources.size() * STACK_PER_BYTE);
        thread::scope(|scope| {
            let compiling = thread.spawn_scoped(scope, || Self::compile(sources));
            let compiled = compiling.map_err(|error| error.to_string())?.join();
            compiled.map_err(|_| "its compiler panicked")?.map_err(|error| error.to_string())
        })
    }

    fn compile(Sources { default, tool_use }: &Sources) -> Result<(Self, Vec<String>), Error> {
        let (mut environment, mut names) = (jinja::environment()?, Vec::new());
        for (name, source) in [(DEFAULT, default), (TOOL_USE, tool_use.as_ref().unwrap_or(default))]
        {
            let source = jinja::standard(source);
            let for_analysis = jinja::with_reads_before_assignments(&source);
            environment.add_template_owned(name, source)?;
            names.extend(environment.get_template(name)?.undeclared_variables(false));
            // The copy is made by text, so a string that quotes a tag can keep it from compiling.
            if let Ok(copy) = environment.template_from_str(&for_analysis) {
                names.extend(copy.undeclared_variables(false));
            }
        }
        Ok((Self(environment), names))
    }

    pub(super) fn render(&self, variables: &Variables) -> Result<String, String> {
        let tools = variables.get("tools").is_some_and(|tools| !tools.is_null());
        let template = self.0.get_template(if tools { TOOL_USE } else { DEFAULT });
        match template.and_then(|template| template.render(Serde(variables))) {
            Ok(text) if text.len() > MAX_OUTPUT => {
                Err(format!("it writes {} bytes, and may write {MAX_OUTPUT}", text.len()))
            }
            text => text.map_err(|error| jinja::explain(&error)),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn render(source: &str, x: Value) -> Result<String, String> {
        let template = ChatTemplate::new(source, None, true).unwrap();
        template.render(&Map::from_iter([("x".into(), x)])).unwrap()
    }

    #[test]
    fn templates_render_as_in_python() {
        for (source, x, text) in [
            ("{{ x is iterable }} {{ 'a' is sequence }}", json!(null), "False True"),
            ("{{ x }} {{ x | string }} {{ 2.0 }}", json!(1e-7), "1e-07 1e-07 2.0"),
            ("{{ x.strip().title() }}", json!(" a cat "), "A Cat"),
            ("{{ x.split('>')[-1].lstrip('\\n') }}", json!("a>\n b"), " b"),
            (
                "{{ x }} {{ x[0] }} {{ x[1] }}",
                json!([null, true, "a"]),
                "[None, True, 'a'] None True",
            ),
            ("  {% if x %}\r\n<{{ x }}>\r\n  {% endif %}\r\n", json!("&"), "<&>\n"),
            ("a {%- generation -%} {{ x }} {%- endgeneration %}\nb", json!(1), "a1b"),
            (
                "{% for k, v in x.items() %}{{ k }}{% break %}{% endfor %}",
                json!({"z": 1, "a": 2}),
                "z",
            ),
        ] {
            assert_eq!(render(source, x).unwrap(), text, "{source}");
        }
    }

    #[test]
    fn a_template_uses_the_variables_that_it_reads_from_outside() {
        for (source, uses) in [
            ("{% if x is defined and x is false %}off{% endif %}", true),
            ("{%- set x = x | default(true) -%}{{ x }}", true),
            ("{% set x = x if x is defined else 'low' %}{{ x }}", true),
            ("{% if x is undefined %}{% set x = 1 %}{% endif %}", true),
            ("{% macro f() %}{{ x }}{% endmacro %}{{ f() }}", true),
            ("{% set y = '%}' %}{{ x }}", true),
            ("{% set x = true %}{% set y = x %}{{ x }}", false),
            ("{# {% set x = x %} #} x {{ 'x' }} {{ message.x }} {{ x_y }}", false),
            ("{% for x in messages %}{% set x = x.content %}{{ x }}{% endfor %}", false),
        ] {
            assert_eq!(ChatTemplate::new(source, None, true).unwrap().uses("x"), uses, "{source}");
        }
    }

    #[test]
    fn tojson_writes_what_json_dumps_does() {
        let x = json!({"z": "<é&😀>\n", "a": [1, 2.0, 1e-7, 1e16, null], "e": {}});
        for (arguments, text) in [
            ("", r#"{"z": "<é&😀>\n", "a": [1, 2.0, 1e-07, 1e+16, null], "e": {}}"#),
            (
                "ensure_ascii=true, sort_keys=true, separators=(',', ':')",
                r#"{"a":[1,2.0,1e-07,1e+16,null],"e":{},"z":"<\u00e9&\ud83d\ude00>\n"}"#,
            ),
        ] {
            assert_eq!(
                render(&format!("{{{{ x | tojson({arguments}) }}}}"), x.clone()).unwrap(),
                text
            );
        }
        let indented = render("{{ x | tojson(indent=2) }}", json!({"a": [1, []]})).unwrap();
        assert_eq!(indented, "{\n  \"a\": [\n    1,\n    []\n  ]\n}");
    }

    #[test]
    fn a_template_can_tell_the_date_and_refuse() {
        let year: u32 = render("{{ strftime_now('%Y') }}", json!(0)).unwrap().parse().unwrap();
        assert!(year >= 2025);
        let error = render("{{ raise_exception('roles must alternate') }}", json!(0)).unwrap_err();
        assert_eq!(error, "roles must alternate");
    }

    #[test]
    fn a_template_cannot_run_for_ever() {
        let endless =
            "{% for _ in range(99999) %}{% for _ in range(99999) %}{% endfor %}{% endfor %}";
        assert!(render(endless, json!(0)).unwrap_err().contains("out of fuel"));
    }
}
