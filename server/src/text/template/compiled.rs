//! A chat template as minijinja compiles it, in whichever process renders it.

use std::thread;

use minijinja::value::Serde;
use minijinja::{Environment, Error};
use serde::{Deserialize, Serialize};

use super::{DEFAULT, TOOL_USE, TemplateVariables, jinja};

const BASE_STACK_BYTES: usize = 4 << 20;
const STACK_PER_SOURCE_BYTE: usize = 2 << 10;
/// The longest prompt that a template may write, which is twice the largest request.
const MAX_OUTPUT_BYTES: usize = 16 << 20;

#[derive(Deserialize, Serialize)]
pub(super) struct TemplateSources {
    pub(super) default: String,
    /// A checkpoint may have a second template for requests with tools.
    pub(super) tool_use: Option<String>,
}

impl TemplateSources {
    /// The bytes of the longer source.
    pub(super) fn max_len(&self) -> usize {
        self.default.len().max(self.tool_use.as_ref().map_or(0, String::len))
    }
}

pub(super) struct CompiledTemplate(Environment<'static>);

impl CompiledTemplate {
    /// Returns the compiled template, and the names of the variables that it reads.
    pub(super) fn new(sources: &TemplateSources) -> Result<(Self, Vec<String>), String> {
        // minijinja's compiler recurses once for each operator in a chain, so it runs on a thread
        // whose stack grows with the source.
        let stack_bytes = BASE_STACK_BYTES + sources.max_len() * STACK_PER_SOURCE_BYTE;
        let thread = thread::Builder::new().stack_size(stack_bytes);
        thread::scope(|scope| {
            let compiling = thread.spawn_scoped(scope, || Self::compile(sources));
            let compiled = compiling.map_err(|error| error.to_string())?.join();
            compiled.map_err(|_| "its compiler panicked")?.map_err(|error| error.to_string())
        })
    }

    fn compile(sources: &TemplateSources) -> Result<(Self, Vec<String>), Error> {
        let mut environment = jinja::environment()?;
        let mut variable_names = Vec::new();
        let tool_use = sources.tool_use.as_ref().unwrap_or(&sources.default);
        for (name, source) in [(DEFAULT, &sources.default), (TOOL_USE, tool_use)] {
            let source = jinja::normalize_source(source);
            let for_analysis = jinja::with_reads_before_assignments(&source);
            environment.add_template_owned(name, source)?;
            variable_names.extend(environment.get_template(name)?.undeclared_variables(false));
            // The copy for analysis is made by editing text, so it may not compile if a string in
            // the template quotes a tag. The original's variables must then do.
            if let Ok(copy) = environment.template_from_str(&for_analysis) {
                variable_names.extend(copy.undeclared_variables(false));
            }
        }
        Ok((Self(environment), variable_names))
    }

    pub(super) fn render(&self, variables: &TemplateVariables) -> Result<String, String> {
        let has_tools = variables.get("tools").is_some_and(|tools| !tools.is_null());
        let template = self.0.get_template(if has_tools { TOOL_USE } else { DEFAULT });
        match template.and_then(|template| template.render(Serde(variables))) {
            Ok(text) if text.len() > MAX_OUTPUT_BYTES => {
                Err(format!("it writes {} bytes, and may write {MAX_OUTPUT_BYTES}", text.len()))
            }
            text => text.map_err(|error| jinja::explain(&error)),
        }
    }
}
