//! The built-in models: ordinary checkpoints, compiled in from `demos/`. `training/` makes them.

use gyre_models::{BuiltInModel, ModelSource};

macro_rules! demos {
    ($($name:literal: $($file:literal)*;)*) => {
        /// What `gyre serve` serves when it is given no model.
        pub(crate) const NAMES: &[&str] = &[$($name),*];

        static MODELS: &[BuiltInModel] = &[$(BuiltInModel {
            name: $name,
            files: &[$(($file, include_bytes!(concat!("../demos/", $name, "/", $file)))),*],
        }),*];
    };
}

demos! {
    "demo-add": "config.json" "model.safetensors" "generation_config.json" "tokenizer.json"
        "tokenizer_config.json" "chat_template.jinja";
    "demo-solver": "config.json" "model.safetensors" "gyre.json";
    "demo-solver-6x6": "config.json" "model.safetensors" "gyre.json";
    "demo-diffusion": "config.json" "model.safetensors" "gyre.json" "generation_config.json"
        "tokenizer.json" "tokenizer_config.json" "order/config.json" "order/model.safetensors";
    "demo-diffusion-6x6": "config.json" "model.safetensors" "gyre.json" "generation_config.json"
        "tokenizer.json" "tokenizer_config.json" "order/config.json" "order/model.safetensors";
}

/// The files of the built-in model of this name, if there is one.
pub(crate) fn find(name: &str) -> Option<ModelSource> {
    MODELS.iter().find(|model| model.name == name).map(ModelSource::built_in)
}
