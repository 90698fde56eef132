//! "Mixture-of-Recursions: Learning Dynamic Recursive Depths for Adaptive Token-Level Computation":
//! Llama layers in a loop between two unshared ones, with a router that gives each token its depth.
//!
//! Its `config.json` describes the unrolled Llama. The rest comes from `gyre.json`, or from the
//! tensors' names where they tell.

use super::Files;
use super::llama::Llama;
use super::tokenizers::SMOLLM;
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::network::{Choice, Linear, Network, Recurrence, Router};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Section};
use crate::source::config::{JsonConfig, MAX_COUNT};
use crate::source::tensors::Tensors;
use crate::{TrainedExit, TrainedKvSharing};

const KEYS: [&str; 6] =
    ["router", "loops", "sharing", "router_alpha", "router_temperature", "kv_sharing"];

#[derive(Clone, Copy, PartialEq)]
enum Routing {
    Expert,
    Token,
    Fixed,
}

pub(super) fn recognises(Files { config, depth, .. }: &Files) -> Result<bool> {
    let classes: Vec<String> = config.get("architectures", Vec::new())?;
    let named =
        classes.iter().any(|class| class.starts_with("MoR") || class.starts_with("Recursive"));
    let described =
        depth.has("router") || depth.get::<usize>("loops", 1)? > 1 || config.has("kv_sharing");
    Ok(config.optional::<String>("model_type")?.as_deref() == Some("llama") && (named || described))
}

pub(super) fn build(
    Files { config, depth, tensors, .. }: Files,
    manifest: &mut Manifest,
) -> Result<Network> {
    let (llama, settings, saved) =
        (Llama::read(config)?, depth.take(&KEYS), config.object("kv_sharing")?);
    let holds = |prefix: &str| tensors.find(&format!("{prefix}.input_layernorm.weight")).is_some();
    let stored = if holds("model.layers.1.block.0") {
        "expert"
    } else if holds("model.layers.1.block_list.0.0") {
        "token"
    } else {
        "none"
    };
    let routing = settings.choice(
        "router",
        stored,
        &[("expert", Routing::Expert), ("token", Routing::Token), ("none", Routing::Fixed)],
    )?;
    let sharing: String = saved.get("sharing", "middle_cycle".to_owned())?;
    let outer = settings.choice("sharing", &sharing, &[("middle_cycle", 1), ("cycle", 0)])?;
    let routed_prefix = |lap: usize, layer: usize| match routing {
        Routing::Token => format!("model.layers.{outer}.block_list.{lap}.{layer}"),
        _ => format!("model.layers.{}.block.{layer}", outer + lap),
    };
    let stored_loops =
        (0..MAX_COUNT).take_while(|&lap| holds(&routed_prefix(lap, 0))).last().map(|lap| lap + 1);
    let loops = settings.count("loops", saved.optional("num_recursion")?.or(stored_loops))?;
    let looped = llama.layers.saturating_sub(2 * outer);
    if looped == 0 || !looped.is_multiple_of(loops) {
        return Err(settings.error(
            "loops",
            format_args!("is {loops}, which does not divide the {looped} shared layers"),
        ));
    }
    let layers = looped / loops;
    saved.allow_only(&["enable", "base_depth", "num_recursion", "sharing", "update_cache"])?;
    if saved.count("base_depth", layers)? != layers {
        return Err(
            saved.error("base_depth", format_args!("must be {layers}, the layers in a loop"))
        );
    }
    let prefix = |lap: usize, layer: usize| match routing {
        Routing::Fixed => format!("model.layers.{}", outer + lap * layers + layer),
        _ => routed_prefix(lap, layer),
    };
    let last = outer
        + match routing {
            Routing::Expert => loops,
            Routing::Token => 1,
            Routing::Fixed => looped,
        };

    let embedding = llama.embedding(manifest);
    let prelude = (0..outer).map(|_| llama.block(manifest, "model.layers.0")).collect();
    manifest.section = Section::Core;
    let core = (0..layers).map(|layer| llama.block(manifest, &prefix(0, layer))).collect();
    for (lap, layer) in (1..loops).flat_map(|lap| (0..layers).map(move |layer| (lap, layer))) {
        manifest.copies.push((prefix(0, layer) + ".", prefix(lap, layer) + "."));
    }
    let router =
        router(routing, &settings, tensors, manifest, llama.shape.width, outer..outer + loops)?;
    manifest.section = Section::Coda;
    let coda = (0..outer).map(|_| llama.block(manifest, &format!("model.layers.{last}"))).collect();

    let signal = if router.is_some() { TrainedExit::Router } else { TrainedExit::None };
    let caching = match (
        settings.flag("kv_sharing", saved.flag("enable", false)?)?,
        saved.flag("update_cache", false)?,
    ) {
        (false, _) => TrainedKvSharing::PerLoop,
        (true, false) => TrainedKvSharing::Recursive,
        (true, true) => TrainedKvSharing::Hybrid,
    };
    let recurrence = Recurrence {
        extensible: router.is_none(),
        router,
        caching,
        ..Recurrence::new(loops, signal)
    };
    let tokenizer = SMOLLM.of_size(llama.shape.vocab);
    let defaults = FamilyDefaults { tokenizer, ..FamilyDefaults::NONE };
    Ok(Network { prelude, recurrence, coda, defaults, ..llama.finish(manifest, embedding, core) })
}

/// `modules` numbers the layer that holds each loop's router.
fn router(
    routing: Routing,
    settings: &JsonConfig,
    tensors: &Tensors,
    manifest: &mut Manifest,
    width: usize,
    modules: std::ops::Range<usize>,
) -> Result<Option<Router>> {
    let stored = |name: String| tensors.find(&name).map(|(_, entry)| entry);
    let layers =
        |manifest: &mut Manifest, module: usize, name: &str, outputs: usize| -> Vec<Linear> {
            let prefix = format!("model.layers.{module}.{name}");
            match stored(format!("{prefix}.router.0.weight")).and_then(|entry| entry.shape.first())
            {
                Some(&hidden @ 1..) => vec![
                    manifest.decision(&prefix, ("router.0", hidden), width, false),
                    manifest.decision(&prefix, ("router.2", outputs), hidden, false),
                ],
                _ => vec![manifest.decision(&prefix, ("router", outputs), width, false)],
            }
        };
    let first = modules.start;
    let (choice, alpha) = match routing {
        Routing::Fixed => {
            return settings.refuse(&["router_alpha", "router_temperature"]).map(|()| None);
        }
        Routing::Expert => {
            let auxiliary = tensors.names().any(|name| name.contains(".mlp_router."));
            let routers =
                modules.clone().map(|module| layers(manifest, module, "mor_router", 1)).collect();
            let deciders = modules
                .filter(|_| auxiliary)
                .map(|module| layers(manifest, module, "mlp_router", 1));
            (Choice::Expert { routers, deciders: deciders.collect() }, 0.1)
        }
        Routing::Token => {
            let bias = format!("model.layers.{first}.router_bias");
            let bias = stored(bias.clone()).map(|_| manifest.vector(bias, modules.len()));
            (
                Choice::Token {
                    router: layers(manifest, first, "mor_router", modules.len()),
                    bias,
                },
                1.0,
            )
        }
    };
    let (alpha, temperature) =
        (settings.positive("router_alpha", alpha)?, settings.positive("router_temperature", 1.0)?);
    Ok(Some(Router { choice, alpha: alpha as f32, temperature: temperature as f32 }))
}
