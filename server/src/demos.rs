//! The built-in models: ordinary checkpoints, compiled in from `demos/`. `training/` makes them.

use std::path::PathBuf;

use gyre_models::files;

macro_rules! demos {
    ($($name:literal: $($file:literal)*;)*) => {
        /// What `gyre serve` serves when it is given no model.
        pub(crate) const NAMES: &[&str] = &[$($name),*];

        static FILES: &[(&str, &[u8])] = &[$($((
            concat!("<built-in>/", $name, "/", $file),
            include_bytes!(concat!("../demos/", $name, "/", $file)),
        ),)*)*];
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

/// The folder of the built-in model of this name, for [`files`] to read.
pub(crate) fn folder(name: &str) -> Option<PathBuf> {
    files::embed(FILES);
    NAMES.contains(&name).then(|| ["<built-in>", name].iter().collect())
}
