//! Chat templates, rendered byte for byte as `transformers` renders them.

use std::collections::HashSet;
use std::path::Path;
use std::thread;

use anyhow::{Context, Result, anyhow, bail, ensure};
use gyre_models::files::{exists, read_input, read_text};
use minijinja::value::Serde;
use minijinja::{Environment, Error};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::config::read_or_default;
use super::{CallFormat, jinja};

const DEFAULT: &str = "default";
const TOOL_USE: &str = "tool_use";
const MAX_BYTES: usize = 128 << 10;
const STACK_PER_BYTE: usize = 2 << 10;

pub(crate) struct ChatTemplate {
    environment: Environment<'static>,
    source: String,
    variables: HashSet<String>,
    pub(crate) call_format: CallFormat,
}

#[derive(Default, Deserialize)]
struct Config {
    chat_template: Option<Sources>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a template, or a list of objects with `name` and `template`")]
enum Sources {
    One(String),
    Named(Vec<Named>),
}

#[derive(Deserialize)]
struct Named {
    name: String,
    template: String,
}

impl ChatTemplate {
    /// The checkpoint's template, if it has one.
    pub(crate) fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join("chat_template.jinja");
        if exists(&path) {
            return Self::from_file(&path, &read_text(&path)?).map(Some);
        }
        let path = folder.join("tokenizer_config.json");
        let template = match read_or_default::<Config>(&path)?.chat_template {
            None => return Ok(None),
            Some(Sources::One(source)) => Self::new(&source, None),
            Some(Sources::Named(list)) => {
                let named = |name| list.iter().find(|entry| entry.name == name);
                let Some(default) = named(DEFAULT) else {
                    bail!("{}: no chat template is named {DEFAULT:?}", path.display());
                };
                Self::new(&default.template, named(TOOL_USE).map(|entry| &*entry.template))
            }
        };
        template.map(Some).with_context(|| format!("{}: chat_template", path.display()))
    }

    /// The operator's template: a file, or the template itself.
    pub(crate) fn from_argument(argument: &str) -> Result<Self> {
        let path = Path::new(argument);
        if argument.contains('{') && !path.exists() {
            Self::new(argument, None).context("--chat-template")
        } else {
            Self::from_file(path, &read_input(path)?)
        }
    }

    fn from_file(path: &Path, source: &str) -> Result<Self> {
        Self::new(source, None).with_context(|| path.display().to_string())
    }

    /// The compiler recurses once for each operator of a chain, so it gets a stack that fits them.
    fn new(source: &str, tool_use: Option<&str>) -> Result<Self> {
        let size = source.len().max(tool_use.map_or(0, str::len));
        ensure!(size <= MAX_BYTES, "it has {size} bytes, and a template may have {MAX_BYTES}");
        thread::scope(|scope| {
            let thread = thread::Builder::new().stack_size((4 << 20) + size * STACK_PER_BYTE);
            let compiling = thread.spawn_scoped(scope, || Self::compile(source, tool_use))?;
            compiling.join().map_err(|_| anyhow!("the template's compiler panicked"))?
        })
    }

    fn compile(source: &str, tool_use: Option<&str>) -> Result<Self> {
        let mut environment = jinja::environment()?;
        let mut variables = HashSet::new();
        for (name, source) in [(DEFAULT, source), (TOOL_USE, tool_use.unwrap_or(source))] {
            environment.add_template_owned(name, jinja::standard(source))?;
            variables.extend(environment.get_template(name)?.undeclared_variables(false));
        }
        let call_format = CallFormat::of(tool_use.unwrap_or(source));
        Ok(Self { environment, source: source.to_owned(), variables, call_format })
    }

    pub(crate) fn source(&self) -> &str {
        &self.source
    }

    /// Whether the template reads a variable of this name.
    pub(crate) fn uses(&self, variable: &str) -> bool {
        self.variables.contains(variable)
    }

    pub(crate) fn render(&self, variables: &Map<String, Value>) -> Result<String, Error> {
        let tools = variables.get("tools").is_some_and(|tools| !tools.is_null());
        let template = self.environment.get_template(if tools { TOOL_USE } else { DEFAULT })?;
        template.render(Serde(variables))
    }
}

#[cfg(test)]
mod tests {
    use minijinja::ErrorKind;
    use serde_json::json;

    use super::*;

    fn render(source: &str, x: Value) -> Result<String, Error> {
        ChatTemplate::new(source, None).unwrap().render(&Map::from_iter([("x".into(), x)]))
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
        assert!(error.to_string().contains("roles must alternate"));
    }

    #[test]
    fn a_template_cannot_run_for_ever() {
        let endless =
            "{% for _ in range(99999) %}{% for _ in range(99999) %}{% endfor %}{% endfor %}";
        assert_eq!(render(endless, json!(0)).unwrap_err().kind(), ErrorKind::OutOfFuel);
    }
}
