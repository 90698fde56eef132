//! "Mixture-of-Recursions: Learning Dynamic Recursive Depths for Adaptive Token-Level Computation":
//! Llama layers in a loop between two unshared ones, with a router that gives each token its depth.
//!
//! A checkpoint's `config.json` describes the unrolled Llama. The rest comes from `gyre.json`, or
//! from the tensors' names where they tell.

use super::Family;
use super::llama::LlamaBuilder;
use super::tokenizers::SMOLLM;
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::files::ModelFiles;
use crate::architecture::network::Network;
use crate::architecture::transformer::{
    DepthRouter, Recurrence, RouterKind, TrainedExit, TrainedKvSharing, Transformer,
};
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, Section};
use crate::source::config::{JsonConfig, MAX_COUNT};
use crate::source::tensors::Tensors;

pub(super) const MOR: Family =
    Family { name: "mor", model_types: &[], tokenizer_class: None, build };

/// The keys of `gyre.json`'s `depth` that describe the model.
const MODEL_KEYS: [&str; 6] =
    ["router", "loops", "sharing", "router_alpha", "router_temperature", "kv_sharing"];

/// The values of `depth.router`: expert choice, token choice, or no router.
#[derive(Clone, Copy, PartialEq)]
enum RouterSetting {
    Expert,
    Token,
    Fixed,
}

/// Whether a config that says `llama` is that of a recursive model.
pub(super) fn recognises(ModelFiles { config, depth, .. }: &ModelFiles) -> Result<bool> {
    let classes: Vec<String> = config.get("architectures", Vec::new())?;
    let named =
        classes.iter().any(|class| class.starts_with("MoR") || class.starts_with("Recursive"));
    let described =
        depth.has("router") || depth.get::<usize>("loops", 1)? > 1 || config.has("kv_sharing");
    Ok(config.optional::<String>("model_type")?.as_deref() == Some("llama") && (named || described))
}

fn build(
    ModelFiles { config, depth, tensors, .. }: ModelFiles,
    manifest: &mut Manifest,
) -> Result<Network> {
    let llama = LlamaBuilder::read(config)?;
    let settings = depth.take(&MODEL_KEYS);
    let saved_sharing = config.object("kv_sharing")?;
    let has_layer =
        |prefix: &str| tensors.find(&format!("{prefix}.input_layernorm.weight")).is_some();
    let stored_router = if has_layer("model.layers.1.block.0") {
        "expert"
    } else if has_layer("model.layers.1.block_list.0.0") {
        "token"
    } else {
        "none"
    };
    let routing = settings.choice(
        "router",
        stored_router,
        &[
            ("expert", RouterSetting::Expert),
            ("token", RouterSetting::Token),
            ("none", RouterSetting::Fixed),
        ],
    )?;
    let sharing: String = saved_sharing.get("sharing", "middle_cycle".to_owned())?;
    // The number of unshared layers on each side of the loop.
    let outer_layers =
        settings.choice("sharing", &sharing, &[("middle_cycle", 1), ("cycle", 0)])?;
    let routed_prefix = |loop_index: usize, layer: usize| match routing {
        RouterSetting::Token => {
            format!("model.layers.{outer_layers}.block_list.{loop_index}.{layer}")
        }
        _ => format!("model.layers.{}.block.{layer}", outer_layers + loop_index),
    };
    let stored_loops = (0..MAX_COUNT)
        .take_while(|&loop_index| has_layer(&routed_prefix(loop_index, 0)))
        .last()
        .map(|loop_index| loop_index + 1);
    let loops =
        settings.count("loops", saved_sharing.optional("num_recursion")?.or(stored_loops))?;
    let unrolled_layers = llama.num_layers.saturating_sub(2 * outer_layers);
    if unrolled_layers == 0 || !unrolled_layers.is_multiple_of(loops) {
        return Err(settings.error(
            "loops",
            format_args!("is {loops}, which does not divide the {unrolled_layers} shared layers"),
        ));
    }
    let layers = unrolled_layers / loops;
    saved_sharing.allow_only(&[
        "enable",
        "base_depth",
        "num_recursion",
        "sharing",
        "update_cache",
    ])?;
    if saved_sharing.count("base_depth", layers)? != layers {
        return Err(saved_sharing
            .error("base_depth", format_args!("must be {layers}, the layers in a loop")));
    }
    let prefix = |loop_index: usize, layer: usize| match routing {
        RouterSetting::Fixed => {
            format!("model.layers.{}", outer_layers + loop_index * layers + layer)
        }
        _ => routed_prefix(loop_index, layer),
    };
    let coda_layer = outer_layers
        + match routing {
            RouterSetting::Expert => loops,
            RouterSetting::Token => 1,
            RouterSetting::Fixed => unrolled_layers,
        };

    let embedding = llama.embedding(manifest);
    let prelude = (0..outer_layers).map(|_| llama.block(manifest, "model.layers.0")).collect();
    manifest.section = Section::Core;
    let core = (0..layers).map(|layer| llama.block(manifest, &prefix(0, layer))).collect();
    // The checkpoint stores the shared layers once for each loop, and the copies must be equal.
    for loop_index in 1..loops {
        for layer in 0..layers {
            manifest.copies.push((prefix(0, layer) + ".", prefix(loop_index, layer) + "."));
        }
    }
    let router = router(
        routing,
        &settings,
        tensors,
        manifest,
        llama.shape.hidden_size,
        outer_layers..outer_layers + loops,
    )?;
    manifest.section = Section::Coda;
    let coda = (0..outer_layers)
        .map(|_| llama.block(manifest, &format!("model.layers.{coda_layer}")))
        .collect();

    let exit_signal = if router.is_some() { TrainedExit::Router } else { TrainedExit::None };
    let shares_kv = settings.flag("kv_sharing", saved_sharing.flag("enable", false)?)?;
    let updates_cache = saved_sharing.flag("update_cache", false)?;
    let kv_sharing = if !shares_kv {
        TrainedKvSharing::PerLoop
    } else if updates_cache {
        TrainedKvSharing::Hybrid
    } else {
        TrainedKvSharing::Recursive
    };
    let recurrence = Recurrence {
        allows_extra_loops: router.is_none(),
        router,
        kv_sharing,
        ..Recurrence::new(loops, exit_signal)
    };
    let tokenizer = SMOLLM.of_size(llama.shape.vocab_size);
    let defaults = FamilyDefaults { tokenizer, ..FamilyDefaults::NONE };
    let plain = llama.finish(manifest, embedding, core);
    Ok(Network::causal(Transformer { prelude, recurrence, coda, defaults, ..plain }))
}

/// Builds the router, if there is one. `modules` gives, for each loop, the number in `model.layers`
/// of the module that holds its router.
fn router(
    routing: RouterSetting,
    settings: &JsonConfig,
    tensors: &Tensors,
    manifest: &mut Manifest,
    hidden_size: usize,
    modules: std::ops::Range<usize>,
) -> Result<Option<DepthRouter>> {
    let stored = |name: String| tensors.find(&name).map(|(_, entry)| entry);
    // A router is an MLP if the checkpoint has one, and otherwise a single linear map.
    let linears = |manifest: &mut Manifest, module: usize, name: &str, outputs: usize| {
        let prefix = format!("model.layers.{module}.{name}");
        let mut linear = |name, outputs, inputs| {
            manifest.decision(&prefix, (name, outputs), inputs, LinearLayout::PLAIN)
        };
        match stored(format!("{prefix}.router.0.weight")).and_then(|entry| entry.shape.first()) {
            Some(&size @ 1..) => {
                vec![linear("router.0", size, hidden_size), linear("router.2", outputs, size)]
            }
            _ => vec![linear("router", outputs, hidden_size)],
        }
    };
    let first = modules.start;
    let (kind, default_alpha) = match routing {
        RouterSetting::Fixed => {
            settings.refuse(&["router_alpha", "router_temperature"])?;
            return Ok(None);
        }
        RouterSetting::Expert => {
            let has_auxiliary_routers = tensors.names().any(|name| name.contains(".mlp_router."));
            let routers =
                modules.clone().map(|module| linears(manifest, module, "mor_router", 1)).collect();
            let auxiliary_routers = modules
                .filter(|_| has_auxiliary_routers)
                .map(|module| linears(manifest, module, "mlp_router", 1))
                .collect();
            (RouterKind::ExpertChoice { routers, auxiliary_routers }, 0.1)
        }
        RouterSetting::Token => {
            let bias = format!("model.layers.{first}.router_bias");
            let bias = stored(bias.clone()).map(|_| manifest.vector(bias, modules.len()));
            let router = linears(manifest, first, "mor_router", modules.len());
            (RouterKind::TokenChoice { router, bias }, 1.0)
        }
    };
    let alpha = settings.positive("router_alpha", default_alpha)?;
    let temperature = settings.positive("router_temperature", 1.0)?;
    Ok(Some(DepthRouter { kind, alpha: alpha as f32, temperature: temperature as f32 }))
}
