//! Chat templates, rendered byte for byte as `transformers` renders them.

mod compiled;
mod jinja;
mod process;
mod sandbox;
#[cfg(test)]
mod tests;
mod tojson;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use gyre_models::ModelSource;
use gyre_models::files::read_input;
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::ToolCallFormat;
use crate::budget::{BudgetError, Reservation};
use compiled::{CompiledTemplate, TemplateSources};
pub(crate) use process::{RENDERER_ARGUMENT, run_renderer_process};
use sandbox::Sandbox;

// The names of the templates in a checkpoint that has several.
const DEFAULT: &str = "default";
const TOOL_USE: &str = "tool_use";
const MAX_SOURCE_BYTES: usize = 128 << 10;
/// The most chats that one template renders at once, and so the most renderer processes.
const NUM_RENDERERS: usize = 4;

type TemplateVariables = Map<String, Value>;

pub(crate) struct ChatTemplate {
    renderer: Renderer,
    turns: Arc<Semaphore>,
    source: String,
    /// The variables that the template reads from outside.
    variable_names: Vec<String>,
    /// The format in which the template shows tool calls, and so in which the model writes them.
    pub(crate) call_format: ToolCallFormat,
}

/// The right to use one of a template's renderers.
pub(crate) struct RenderTurn {
    _permit: OwnedSemaphorePermit,
}

/// Why a template has given no text.
#[derive(Debug, PartialEq)]
pub(crate) enum RenderError {
    /// The template fails on these variables, or exceeds its limits.
    Refused(String),
    /// The budget has no room for the text.
    NoRoom(BudgetError),
    /// An internal failure, for which neither the template nor the variables are to blame.
    RendererFailed(String),
}

enum Renderer {
    /// For trusted templates: our own, and one that the operator wrote on the command line.
    InProcess(Box<CompiledTemplate>),
    /// For templates from files, which anybody may have written.
    Sandboxed(Box<Sandbox>),
}

/// The part of `tokenizer_config.json` that holds chat templates.
#[derive(Default, Deserialize)]
struct TemplateConfig {
    chat_template: Option<TemplateEntry>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a template, or a list of objects with `name` and `template`")]
enum TemplateEntry {
    One(String),
    Named(Vec<NamedTemplate>),
}

#[derive(Deserialize)]
struct NamedTemplate {
    name: String,
    template: String,
}

/// The value of `--chat-template`. A file is read only once, because it may be a pipe.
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
        let template = match file.read_json_or_default::<TemplateConfig>()?.chat_template {
            None => return Ok(None),
            Some(TemplateEntry::One(source)) => Self::sandboxed(&source, None),
            Some(TemplateEntry::Named(list)) => {
                let named = |name| list.iter().find(|entry| entry.name == name);
                let Some(default) = named(DEFAULT) else {
                    bail!("{}: no chat template is named {DEFAULT:?}", file.path().display());
                };
                Self::sandboxed(&default.template, named(TOOL_USE).map(|entry| &*entry.template))
            }
        };
        template.map(Some).with_context(|| format!("{}: chat_template", file.path().display()))
    }

    /// The operator's template: a file, or the template itself.
    pub(crate) fn from_argument(argument: &TemplateArgument) -> Result<Self> {
        match argument {
            TemplateArgument::Inline(text) => Self::in_process(text).context("--chat-template"),
            TemplateArgument::File { path, text } => Self::from_file(path, text),
        }
    }

    fn from_file(path: &Path, source: &str) -> Result<Self> {
        Self::sandboxed(source, None).with_context(|| path.display().to_string())
    }

    fn in_process(source: &str) -> Result<Self> {
        Self::new(source, None, |sources| {
            let (template, variable_names) = CompiledTemplate::new(&sources)?;
            Ok((Renderer::InProcess(template.into()), variable_names))
        })
    }

    fn sandboxed(source: &str, tool_use: Option<&str>) -> Result<Self> {
        Self::new(source, tool_use, |sources| {
            let (sandbox, variable_names) = Sandbox::new(sources)?;
            Ok((Renderer::Sandboxed(sandbox.into()), variable_names))
        })
    }

    /// `compile` returns a renderer for the sources, and the names of the variables that they read.
    fn new(
        source: &str,
        tool_use: Option<&str>,
        compile: impl FnOnce(TemplateSources) -> Result<(Renderer, Vec<String>), String>,
    ) -> Result<Self> {
        let sources =
            TemplateSources { default: source.into(), tool_use: tool_use.map(Into::into) };
        let size = sources.max_len();
        ensure!(
            size <= MAX_SOURCE_BYTES,
            "it has {size} bytes, and a template may have {MAX_SOURCE_BYTES}"
        );
        let (renderer, variable_names) = compile(sources).map_err(anyhow::Error::msg)?;
        let call_format = ToolCallFormat::from_template(tool_use.unwrap_or(source));
        let turns = Arc::new(Semaphore::new(NUM_RENDERERS));
        Ok(Self { renderer, turns, source: source.into(), variable_names, call_format })
    }

    pub(crate) fn source(&self) -> &str {
        &self.source
    }

    /// Whether the template reads a variable of this name.
    pub(crate) fn uses(&self, variable: &str) -> bool {
        self.variable_names.iter().any(|name| name == variable)
    }

    /// Waits until a renderer is free. Chats get their turns in the order in which they ask.
    pub(crate) async fn wait_for_turn(&self) -> RenderTurn {
        let permit = Arc::clone(&self.turns).acquire_owned().await;
        RenderTurn { _permit: permit.expect("the semaphore is never closed") }
    }

    /// Renders the template, and grows `reservation` if the text is larger. This blocks, and a
    /// request must hold a [turn](Self::wait_for_turn) meanwhile.
    pub(crate) fn render(
        &self,
        variables: &TemplateVariables,
        reservation: &Reservation,
    ) -> Result<String, RenderError> {
        match &self.renderer {
            Renderer::InProcess(compiled) => {
                let text = compiled.render(variables).map_err(RenderError::Refused)?;
                reservation.try_grow_to(text.capacity()).map_err(RenderError::NoRoom)?;
                Ok(text)
            }
            Renderer::Sandboxed(sandbox) => sandbox.render(variables, reservation),
        }
    }
}
