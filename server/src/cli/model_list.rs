//! The flags of `gyre serve` that name its models, and that are given once for each model.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use gyre_models::GyreJson;

use crate::demos;
use crate::loader::{ModelSpec, ServedSpec};
use crate::metrics::Metrics;
use crate::text::TemplateArgument;

#[derive(clap::Args)]
#[command(next_help_heading = "Models (with several, repeat a flag for each; \"\" is its default)")]
pub(super) struct ModelListArgs {
    /// Checkpoints' folders, their ids on the Hugging Face hub, or the names of built-in models
    #[arg(env = "GYRE_MODEL", value_name = "MODEL", help_heading = None::<&str>)]
    #[arg(default_values = demos::NAMES)]
    models: Vec<String>,

    /// The model's name in the API [default: MODEL]
    #[arg(long, env = "GYRE_SERVED_MODEL_NAME", value_name = "NAME")]
    served_model_name: Vec<String>,

    /// The branch, tag or commit of a hub model [default: main]
    #[arg(long, env = "GYRE_REVISION")]
    revision: Vec<String>,

    /// A file to read in place of the checkpoint's gyre.json
    #[arg(long, env = "GYRE_MODEL_CONFIG", value_name = "FILE")]
    model_config: Vec<String>,

    /// A Jinja chat template, or a file that holds one, in place of the checkpoint's
    #[arg(long, env = "GYRE_CHAT_TEMPLATE", value_name = "FILE")]
    chat_template: Vec<String>,

    /// Variables of the chat template, such as {"enable_thinking": false}; a request's
    /// reasoning_effort and chat_template_kwargs override them
    #[arg(long, env = "GYRE_DEFAULT_CHAT_TEMPLATE_KWARGS", value_name = "JSON")]
    default_chat_template_kwargs: Vec<String>,
}

impl ModelListArgs {
    /// Pairs each model with its own flags, and reads the files that those flags name.
    pub(super) fn specs(&self) -> Result<Vec<ServedSpec>> {
        let served_names = self.per_model("served-model-name", &self.served_model_name)?;
        let all_kwargs =
            self.per_model("default-chat-template-kwargs", &self.default_chat_template_kwargs)?;
        let revisions = self.per_model("revision", &self.revision)?;
        let config_paths = self.per_model("model-config", &self.model_config)?;
        let templates = self.per_model("chat-template", &self.chat_template)?;
        let model_configs =
            read_each_once(&config_paths, |path| Ok(GyreJson::read_override(Path::new(path))?))?;
        let templates = read_each_once(&templates, TemplateArgument::read)?;

        let mut specs = Vec::<ServedSpec>::new();
        for (index, model) in self.models.iter().enumerate() {
            let served_name = served_names[index].unwrap_or(model);
            ensure!(
                specs.iter().all(|spec| spec.metrics.model_name != served_name),
                "two models are named {served_name:?}; tell them apart with --served-model-name"
            );
            let default_template_kwargs =
                serde_json::from_str(all_kwargs[index].unwrap_or("{}"))
                    .context("--default-chat-template-kwargs takes a JSON object")?;
            specs.push(ServedSpec {
                model: ModelSpec {
                    name: model.clone(),
                    revision: revisions[index].map(str::to_owned),
                    model_config: model_configs[index].clone(),
                },
                chat_template: templates[index].clone(),
                default_template_kwargs,
                metrics: Arc::new(Metrics::new(served_name)?),
            });
        }
        Ok(specs)
    }

    /// A repeated flag's value for each model. An absent flag or an empty value gives `None`.
    fn per_model<'a>(&self, flag: &str, values: &'a [String]) -> Result<Vec<Option<&'a str>>> {
        let num_models = self.models.len();
        if values.is_empty() {
            return Ok(vec![None; num_models]);
        }
        ensure!(
            values.len() == num_models,
            "give --{flag} once for each of the {num_models} models, or not at all"
        );
        Ok(values.iter().map(|value| (!value.is_empty()).then_some(value.as_str())).collect())
    }
}

/// Reads each model's argument. Models that name the same file share one reading of it, because a
/// pipe such as `/dev/stdin` gives its bytes only once.
fn read_each_once<T: Clone>(
    arguments: &[Option<&str>],
    read: impl Fn(&str) -> Result<T>,
) -> Result<Vec<Option<T>>> {
    let mut values = Vec::<Option<T>>::new();
    for (index, argument) in arguments.iter().enumerate() {
        let value = match arguments[..index].iter().position(|earlier| earlier == argument) {
            Some(earlier) => values[earlier].clone(),
            None => argument.map(&read).transpose()?,
        };
        values.push(value);
    }
    Ok(values)
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn a_pipe_that_two_models_name_is_read_once() {
        let pipe = RefCell::new(String::from("piped"));
        let read = |name: &str| Ok(if name == "pipe" { pipe.take() } else { name.to_owned() });
        let values =
            read_each_once(&[Some("pipe"), None, Some("file"), Some("pipe")], read).unwrap();
        let values: Vec<_> = values.iter().map(Option::as_deref).collect();
        assert_eq!(values, [Some("piped"), None, Some("file"), Some("piped")]);
    }
}
