//! All that `gyre_engine` 0.1.0 exported, by public path and with its full type.
//!
//! Nothing here runs. If this file does not compile, then neither does some program that was
//! written against that release: change the library, and never this file. Additions to the library
//! leave it compiling. `tests/released/pin_rust.py` wrote it, and says how a later release's
//! additions get a file of their own.

#![allow(dead_code, deprecated, unreachable_patterns, unused_imports, clippy::all)]

use gyre_engine as api;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::error::Error;
use std::fmt::Debug;
use std::fmt::Display;
use std::panic::RefUnwindSafe;
use std::panic::UnwindSafe;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::task::Context;
use std::task::Poll;
use std::time::Duration;

fn has_type<T>(_: T) {}
fn is_send(_: impl Send) {}

mod allowed {
    use super::*;

    fn fields(value: api::Allowed) {
        let api::Allowed { tokens, complete, .. } = value;
        has_type::<Vec<u32>>(tokens);
        has_type::<bool>(complete);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + Default
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Allowed>();
    }
}

mod batching {
    use super::*;

    fn variants(value: api::Batching) {
        match value {
            api::Batching::Depth => {}
            api::Batching::Lockstep => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Default
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Batching>();
    }
}

mod cache {
    use super::*;

    fn variants(value: api::Cache) {
        match value {
            api::Cache::None => {}
            api::Cache::Exact => {}
            api::Cache::Prefix => {}
            api::Cache::Dual => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Display
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Cache>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Cache>();
    }
}

mod capacity {
    use super::*;

    fn fields(value: api::Capacity) {
        let api::Capacity {
            dtype,
            quantize,
            device,
            fallback,
            max_model_len,
            max_num_seqs,
            max_num_batched_tokens,
            pages,
            page_tokens,
            page_bytes,
            prefix_cache_pages,
            speculate,
            ..
        } = value;
        has_type::<api::Dtype>(dtype);
        has_type::<Option<api::Quantization>>(quantize);
        has_type::<String>(device);
        has_type::<Option<String>>(fallback);
        has_type::<usize>(max_model_len);
        has_type::<usize>(max_num_seqs);
        has_type::<usize>(max_num_batched_tokens);
        has_type::<usize>(pages);
        has_type::<usize>(page_tokens);
        has_type::<u64>(page_bytes);
        has_type::<Option<usize>>(prefix_cache_pages);
        has_type::<api::Speculate>(speculate);
    }
    fn traits_0() {
        fn implements<T: Clone + Debug + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe>() {}
        implements::<api::Capacity>();
    }
}

mod checkpoint {
    use super::*;

    fn open() {
        has_type::<fn(&Path, Option<&Path>) -> Result<api::Checkpoint, api::LoadError>>(
            api::Checkpoint::open,
        );
    }
    fn info<'a>() {
        has_type::<fn(&'a api::Checkpoint) -> &'a api::ModelInfo>(api::Checkpoint::info);
    }
    fn traits_0() {
        fn implements<T: Debug + Send + Sync + Unpin>() {}
        implements::<api::Checkpoint>();
    }
}

mod compute {
    use super::*;

    fn fields(value: api::Compute) {
        let api::Compute {
            core_passes,
            core_passes_saved,
            forward_passes,
            kv_bytes,
            exit,
            threshold,
            kv,
            steps,
            cache,
            latent_steps,
            ..
        } = value;
        has_type::<u64>(core_passes);
        has_type::<u64>(core_passes_saved);
        has_type::<u64>(forward_passes);
        has_type::<u64>(kv_bytes);
        has_type::<api::Exit>(exit);
        has_type::<Option<f32>>(threshold);
        has_type::<api::KvRule>(kv);
        has_type::<Option<u64>>(steps);
        has_type::<Option<api::Cache>>(cache);
        has_type::<Option<u64>>(latent_steps);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Copy + Debug + PartialEq + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Compute>();
    }
}

mod constraint {
    use super::*;

    struct RequiredMethods<T>(T);
    impl<T> api::Constraint for RequiredMethods<T>
    where
        Self: Debug + Send + Sync,
    {
        fn allowed(self: &Self, _: &[u32]) -> api::Allowed {
            unreachable!()
        }
    }
    struct AllMethods<T>(T);
    impl<T> api::Constraint for AllMethods<T>
    where
        Self: Debug + Send + Sync,
    {
        fn allowed(self: &Self, _: &[u32]) -> api::Allowed {
            unreachable!()
        }
    }
    fn supertraits<T: api::Constraint>() {
        fn implements<T: Debug + Send + Sync>() {}
        implements::<T>();
    }
    fn allowed<T: api::Constraint>() {
        has_type::<fn(&T, &[u32]) -> api::Allowed>(<T as api::Constraint>::allowed);
    }
    fn is_dyn_compatible(_: &dyn api::Constraint) {}
}

mod depth {
    use super::*;

    fn fields(value: api::Depth) {
        let api::Depth {
            loops,
            min_loops,
            exit,
            threshold,
            kv,
            ring,
            anchor,
            prompt_kv,
            init_scale,
            warm_start,
            exit_layer,
            rollback,
            adaptive,
            ..
        } = value;
        has_type::<Option<u32>>(loops);
        has_type::<Option<u32>>(min_loops);
        has_type::<Option<api::Exit>>(exit);
        has_type::<Option<f32>>(threshold);
        has_type::<Option<api::KvRule>>(kv);
        has_type::<Option<u32>>(ring);
        has_type::<Option<u32>>(anchor);
        has_type::<Option<api::PromptKv>>(prompt_kv);
        has_type::<Option<f32>>(init_scale);
        has_type::<Option<bool>>(warm_start);
        has_type::<Option<u32>>(exit_layer);
        has_type::<Option<api::Rollback>>(rollback);
        has_type::<Option<bool>>(adaptive);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + Default
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Depth>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Depth>();
    }
}

mod device {
    use super::*;

    fn variants(value: api::Device) {
        match value {
            api::Device::Auto => {}
            api::Device::Cpu => {}
            api::Device::Cuda => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Default
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Device>();
    }
}

mod diagnostics {
    use super::*;

    fn fields(value: api::Diagnostics) {
        let api::Diagnostics {
            cell_entropy,
            path_entropy,
            contraction,
            guide_spread,
            resamplings,
            ..
        } = value;
        has_type::<Vec<f32>>(cell_entropy);
        has_type::<f32>(path_entropy);
        has_type::<f32>(contraction);
        has_type::<f32>(guide_spread);
        has_type::<u32>(resamplings);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + Default
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Diagnostics>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Diagnostics>();
    }
}

mod diffusion {
    use super::*;

    fn fields(value: api::Diffusion) {
        let api::Diffusion {
            policy,
            reveal,
            steps,
            tokens_per_step,
            threshold,
            kl_threshold,
            kl_history,
            block,
            cache,
            guidance,
            order_noise,
            scores,
            eos,
            duel,
            beams,
            latent_tokens,
            candidates,
            samples,
            ..
        } = value;
        has_type::<Option<api::Policy>>(policy);
        has_type::<Option<api::Reveal>>(reveal);
        has_type::<Option<u32>>(steps);
        has_type::<Option<u32>>(tokens_per_step);
        has_type::<Option<f32>>(threshold);
        has_type::<Option<f32>>(kl_threshold);
        has_type::<Option<u32>>(kl_history);
        has_type::<Option<u32>>(block);
        has_type::<Option<api::Cache>>(cache);
        has_type::<Option<f32>>(guidance);
        has_type::<Option<f32>>(order_noise);
        has_type::<Option<api::Scores>>(scores);
        has_type::<Option<api::Eos>>(eos);
        has_type::<Option<bool>>(duel);
        has_type::<Option<u32>>(beams);
        has_type::<Option<u32>>(latent_tokens);
        has_type::<Option<u32>>(candidates);
        has_type::<Option<u32>>(samples);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + Default
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Diffusion>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Diffusion>();
    }
}

mod diffusion_info {
    use super::*;

    fn fields(value: api::DiffusionInfo) {
        let api::DiffusionInfo { mask, opening, closing, .. } = value;
        has_type::<u32>(mask);
        has_type::<Option<u32>>(opening);
        has_type::<Option<u32>>(closing);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Copy + Debug + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::DiffusionInfo>();
    }
}

mod dtype {
    use super::*;

    fn variants(value: api::Dtype) {
        match value {
            api::Dtype::F32 => {}
            api::Dtype::Bf16 => {}
            _ => {}
        }
    }
    fn size() {
        has_type::<fn(api::Dtype) -> usize>(api::Dtype::size);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Display
                + Eq
                + FromStr<Err = String>
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Dtype>();
    }
}

mod effort {
    use super::*;

    fn variants(value: api::Effort) {
        match value {
            api::Effort::None => {}
            api::Effort::Minimal => {}
            api::Effort::Low => {}
            api::Effort::Medium => {}
            api::Effort::High => {}
            api::Effort::Xhigh => {}
            api::Effort::Max => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Effort>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Effort>();
    }
}

mod engine {
    use super::*;

    fn load() {
        has_type::<fn(api::Checkpoint, api::Options) -> Result<api::Engine, api::LoadError>>(
            api::Engine::load,
        );
    }
    fn inspect() {
        has_type::<fn(api::Checkpoint) -> Result<api::ModelInfo, api::LoadError>>(
            api::Engine::inspect,
        );
    }
    fn load_all<Impl0: IntoIterator<Item = (api::Checkpoint, api::Options)>>(
        models: Impl0,
    ) -> impl Iterator<Item = Result<api::Engine, api::LoadError>> {
        api::Engine::load_all(models)
    }
    fn load_all_is_send<
        Impl0: IntoIterator<Item = (api::Checkpoint, api::Options)> + Send + Sync,
    >(
        models: Impl0,
    ) {
        is_send(api::Engine::load_all(models));
    }
    fn info<'a>() {
        has_type::<fn(&'a api::Engine) -> &'a api::ModelInfo>(api::Engine::info);
    }
    fn capacity<'a>() {
        has_type::<fn(&'a api::Engine) -> &'a api::Capacity>(api::Engine::capacity);
    }
    fn stats() {
        has_type::<fn(&api::Engine) -> api::Stats>(api::Engine::stats);
    }
    fn is_healthy() {
        has_type::<fn(&api::Engine) -> bool>(api::Engine::is_healthy);
    }
    fn prepare() {
        has_type::<fn(&api::Engine, api::Request) -> Result<api::Prepared, api::Refusal>>(
            api::Engine::prepare,
        );
    }
    fn prepare_solve() {
        has_type::<fn(&api::Engine, api::Solve) -> Result<api::Prepared, api::Refusal>>(
            api::Engine::prepare_solve,
        );
    }
    fn usual_search() {
        has_type::<fn(&api::Engine) -> Option<api::Search>>(api::Engine::usual_search);
    }
    fn submit() {
        has_type::<fn(&api::Engine, api::Prepared) -> api::Generation>(api::Engine::submit);
    }
    fn traits_0() {
        fn implements<T: Debug + Send + Sync + Unpin>() {}
        implements::<api::Engine>();
    }
}

mod eos {
    use super::*;

    fn variants(value: api::Eos) {
        match value {
            api::Eos::Ordinary => {}
            api::Eos::Last => {}
            api::Eos::Never => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Eos>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Eos>();
    }
}

mod event {
    use super::*;

    fn variants(value: api::Event) {
        match value {
            api::Event::Started => {}
            api::Event::Cached { tokens, .. } => {
                has_type::<usize>(tokens);
            }
            api::Event::Prompt(field0) => {
                has_type::<Vec<api::Score>>(field0);
            }
            api::Event::Step(field0) => {
                has_type::<api::Step>(field0);
            }
            api::Event::Thoughts(field0) => {
                has_type::<Vec<api::Thought>>(field0);
            }
            api::Event::Token(field0) => {
                has_type::<api::Token>(field0);
            }
            api::Event::Segment(field0) => {
                has_type::<api::Segment>(field0);
            }
            api::Event::Solved(field0) => {
                has_type::<api::Solution>(field0);
            }
            api::Event::Finished(field0) => {
                has_type::<api::Finish>(field0);
            }
            api::Event::Failed { reason, .. } => {
                has_type::<String>(reason);
            }
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + PartialEq + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Event>();
    }
}

mod exit {
    use super::*;

    fn variants(value: api::Exit) {
        match value {
            api::Exit::None => {}
            api::Exit::Gate => {}
            api::Exit::Weighted => {}
            api::Exit::Router => {}
            api::Exit::Entropy => {}
            api::Exit::Margin => {}
            api::Exit::Delta => {}
            api::Exit::Cosine => {}
            api::Exit::EntropyDiff => {}
            api::Exit::Kl => {}
            api::Exit::MinpKl => {}
            api::Exit::ArgmaxStability => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Display
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Exit>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Exit>();
    }
}

mod finish {
    use super::*;

    fn fields(value: api::Finish) {
        let api::Finish { reason, compute, .. } = value;
        has_type::<api::FinishReason>(reason);
        has_type::<api::Compute>(compute);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + PartialEq + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Finish>();
    }
}

mod finish_reason {
    use super::*;

    fn variants(value: api::FinishReason) {
        match value {
            api::FinishReason::Stop => {}
            api::FinishReason::Length => {}
            api::FinishReason::DeadEnd => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::FinishReason>();
    }
}

mod generation {
    use super::*;

    fn recv(receiver: &mut api::Generation) -> impl Future<Output = Option<api::Event>> {
        api::Generation::recv(receiver)
    }
    fn recv_is_send(receiver: &mut api::Generation) {
        is_send(api::Generation::recv(receiver));
    }
    fn poll_recv() {
        has_type::<fn(&mut api::Generation, &mut Context<'_>) -> Poll<Option<api::Event>>>(
            api::Generation::poll_recv,
        );
    }
    fn blocking_recv() {
        has_type::<fn(&mut api::Generation) -> Option<api::Event>>(api::Generation::blocking_recv);
    }
    fn traits_0() {
        fn implements<T: Debug + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe>() {}
        implements::<api::Generation>();
    }
}

mod isa {
    use super::*;

    fn variants(value: api::Isa) {
        match value {
            api::Isa::Portable => {}
            api::Isa::Avx2 => {}
            api::Isa::Avx512 => {}
            api::Isa::Avx512Vnni => {}
            api::Isa::Avx512Bf16 => {}
            api::Isa::Neon => {}
            _ => {}
        }
    }
    fn available() {
        has_type::<fn() -> Vec<api::Isa>>(api::Isa::available);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Display
                + Eq
                + FromStr<Err = String>
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Isa>();
    }
}

mod kv_rule {
    use super::*;

    fn variants(value: api::KvRule) {
        match value {
            api::KvRule::Full => {}
            api::KvRule::LastExited => {}
            api::KvRule::Skip => {}
            api::KvRule::Backfill => {}
            api::KvRule::StateCopy => {}
            api::KvRule::Last => {}
            api::KvRule::First => {}
            api::KvRule::Mean => {}
            api::KvRule::Recursive => {}
            api::KvRule::Hybrid => {}
            api::KvRule::Gated => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Display
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::KvRule>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::KvRule>();
    }
}

mod latent {
    use super::*;

    fn fields(value: api::Latent) {
        let api::Latent { steps, noise, prefill, iterations, .. } = value;
        has_type::<Option<u32>>(steps);
        has_type::<Option<f32>>(noise);
        has_type::<Option<api::Prefill>>(prefill);
        has_type::<Option<u32>>(iterations);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + Default
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Latent>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Latent>();
    }
}

mod latent_info {
    use super::*;

    fn fields(value: api::LatentInfo) {
        let api::LatentInfo { method, steps, step_limit, template, answer_prompt, .. } = value;
        has_type::<api::LatentMethod>(method);
        has_type::<u32>(steps);
        has_type::<u32>(step_limit);
        has_type::<Option<[String; 2]>>(template);
        has_type::<String>(answer_prompt);
    }
    fn traits_0() {
        fn implements<T: Clone + Debug + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe>() {}
        implements::<api::LatentInfo>();
    }
}

mod latent_method {
    use super::*;

    fn variants(value: api::LatentMethod) {
        match value {
            api::LatentMethod::PonderLm2 => {}
            api::LatentMethod::Coconut => {}
            api::LatentMethod::Codi => {}
            api::LatentMethod::Pccot => {}
            api::LatentMethod::Colar => {}
            api::LatentMethod::Ltf => {}
            api::LatentMethod::HybridCot => {}
            _ => {}
        }
    }
    fn thinks_once() {
        has_type::<fn(api::LatentMethod) -> bool>(api::LatentMethod::thinks_once);
    }
    fn is_sampled() {
        has_type::<fn(api::LatentMethod) -> bool>(api::LatentMethod::is_sampled);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Display
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::LatentMethod>();
    }
}

mod load_error {
    use super::*;

    fn new<Impl0: Display>() {
        has_type::<fn(Impl0) -> api::LoadError>(api::LoadError::new);
    }
    fn in_file<Impl0: Display>() {
        has_type::<fn(&Path, Impl0) -> api::LoadError>(api::LoadError::in_file);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + Display + Error + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::LoadError>();
    }
}

mod method {
    use super::*;

    fn variants(value: api::Method) {
        match value {
            api::Method::Exact => {}
            api::Method::Elbo => {}
            api::Method::Oracle => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Default
                + DeserializeOwned
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Method>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Method>();
    }
}

mod model_info {
    use super::*;

    fn fields(value: api::ModelInfo) {
        let api::ModelInfo {
            family,
            stages,
            parameters,
            loops,
            width,
            vocab_size,
            context,
            dtype,
            eos_token_ids,
            diffusion,
            solver,
            puzzle,
            latent,
            ..
        } = value;
        has_type::<&'static str>(family);
        has_type::<Vec<api::StageInfo>>(stages);
        has_type::<u64>(parameters);
        has_type::<u32>(loops);
        has_type::<usize>(width);
        has_type::<usize>(vocab_size);
        has_type::<usize>(context);
        has_type::<api::Dtype>(dtype);
        has_type::<Vec<u32>>(eos_token_ids);
        has_type::<Option<api::DiffusionInfo>>(diffusion);
        has_type::<Option<api::SolverInfo>>(solver);
        has_type::<Option<api::Puzzle>>(puzzle);
        has_type::<Option<api::LatentInfo>>(latent);
    }
    fn kv_bytes_per_token() {
        has_type::<fn(&api::ModelInfo, api::Dtype) -> u64>(api::ModelInfo::kv_bytes_per_token);
    }
    fn traits_0() {
        fn implements<T: Clone + Debug + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe>() {}
        implements::<api::ModelInfo>();
    }
}

mod observer {
    use super::*;

    struct RequiredMethods<T>(T);
    impl<T> api::Observer for RequiredMethods<T> where Self: Send + Sync {}
    struct AllMethods<T>(T);
    impl<T> api::Observer for AllMethods<T>
    where
        Self: Send + Sync,
    {
        fn loading(self: &Self, _: u64, _: u64) {
            unreachable!()
        }
        fn batch(self: &Self, _: &'static str, _: usize, _: Duration) {
            unreachable!()
        }
        fn preempted(self: &Self) {
            unreachable!()
        }
        fn drafted(self: &Self, _: bool) {
            unreachable!()
        }
    }
    fn supertraits<T: api::Observer>() {
        fn implements<T: Send + Sync>() {}
        implements::<T>();
    }
    fn loading<T: api::Observer>() {
        has_type::<fn(&T, u64, u64)>(<T as api::Observer>::loading);
    }
    fn batch<T: api::Observer>() {
        has_type::<fn(&T, &'static str, usize, Duration)>(<T as api::Observer>::batch);
    }
    fn preempted<T: api::Observer>() {
        has_type::<fn(&T)>(<T as api::Observer>::preempted);
    }
    fn drafted<T: api::Observer>() {
        has_type::<fn(&T, bool)>(<T as api::Observer>::drafted);
    }
    fn is_dyn_compatible(_: &dyn api::Observer) {}
}

mod options {
    use super::*;

    fn fields(value: api::Options) {
        let api::Options {
            device,
            dtype,
            quantize,
            threads,
            isa,
            max_num_seqs,
            max_num_batched_tokens,
            max_model_len,
            kv_cache_size,
            prefix_cache_size,
            batching,
            speculate,
            observer,
            ..
        } = value;
        has_type::<api::Device>(device);
        has_type::<Option<api::Dtype>>(dtype);
        has_type::<Option<api::Quantization>>(quantize);
        has_type::<Option<usize>>(threads);
        has_type::<Option<api::Isa>>(isa);
        has_type::<Option<usize>>(max_num_seqs);
        has_type::<Option<usize>>(max_num_batched_tokens);
        has_type::<Option<usize>>(max_model_len);
        has_type::<Option<u64>>(kv_cache_size);
        has_type::<Option<u64>>(prefix_cache_size);
        has_type::<api::Batching>(batching);
        has_type::<api::Speculate>(speculate);
        has_type::<Option<Arc<dyn api::Observer>>>(observer);
    }
    fn traits_0() {
        fn implements<T: Clone + Debug + Default + Send + Sync + Unpin>() {}
        implements::<api::Options>();
    }
}

mod policy {
    use super::*;

    fn variants(value: api::Policy) {
        match value {
            api::Policy::Confidence => {}
            api::Policy::Margin => {}
            api::Policy::Entropy => {}
            api::Policy::LeftToRight => {}
            api::Policy::Random => {}
            api::Policy::Learned => {}
            api::Policy::Duel => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Policy>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Policy>();
    }
}

mod prefill {
    use super::*;

    fn variants(value: api::Prefill) {
        match value {
            api::Prefill::Exact => {}
            api::Prefill::Jacobi => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Prefill>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Prefill>();
    }
}

mod prepared {
    use super::*;

    fn cost() {
        has_type::<fn(&api::Prepared) -> u64>(api::Prepared::cost);
    }
    fn traits_0() {
        fn implements<T: Debug + Send + Sync + Unpin>() {}
        implements::<api::Prepared>();
    }
}

mod prompt_kv {
    use super::*;

    fn variants(value: api::PromptKv) {
        match value {
            api::PromptKv::Keep => {}
            api::PromptKv::Collapse => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::PromptKv>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::PromptKv>();
    }
}

mod puzzle {
    use super::*;

    fn task() {
        has_type::<fn(&api::Puzzle) -> api::Task>(api::Puzzle::task);
    }
    fn size() {
        has_type::<fn(&api::Puzzle) -> usize>(api::Puzzle::size);
    }
    fn boxes() {
        has_type::<fn(&api::Puzzle) -> Option<[usize; 2]>>(api::Puzzle::boxes);
    }
    fn tokens() {
        has_type::<fn(&api::Puzzle) -> usize>(api::Puzzle::tokens);
    }
    fn places(receiver: &api::Puzzle) -> impl Iterator<Item = usize> + use<> {
        api::Puzzle::places(receiver)
    }
    fn places_is_send(receiver: &api::Puzzle) {
        is_send(api::Puzzle::places(receiver));
    }
    fn token() {
        has_type::<fn(&api::Puzzle, char) -> Option<u32>>(api::Puzzle::token);
    }
    fn encode() {
        has_type::<fn(&api::Puzzle, &[char]) -> Result<Vec<u32>, api::PuzzleError>>(
            api::Puzzle::encode,
        );
    }
    fn decode() {
        has_type::<fn(&api::Puzzle, &[u32]) -> Vec<char>>(api::Puzzle::decode);
    }
    fn check() {
        has_type::<fn(&api::Puzzle, &[u32]) -> Result<(), api::PuzzleError>>(api::Puzzle::check);
    }
    fn judge() {
        has_type::<fn(&api::Puzzle, &[u32], &[u32]) -> api::Verdict>(api::Puzzle::judge);
    }
    fn traits_0() {
        fn implements<T: Clone + Debug + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe>() {}
        implements::<api::Puzzle>();
    }
}

mod puzzle_error {
    use super::*;

    fn traits_0() {
        fn implements<
            T: Clone + Debug + Display + Error + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::PuzzleError>();
    }
}

mod quantization {
    use super::*;

    fn variants(value: api::Quantization) {
        match value {
            api::Quantization::Int8 => {}
            api::Quantization::Int4 => {}
            _ => {}
        }
    }
    const fn bits_is_const(receiver: api::Quantization) -> usize {
        api::Quantization::bits(receiver)
    }
    fn bits() {
        has_type::<fn(api::Quantization) -> usize>(api::Quantization::bits);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Display
                + Eq
                + FromStr<Err = String>
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Quantization>();
    }
}

mod refusal {
    use super::*;

    fn variants(value: api::Refusal) {
        match value {
            api::Refusal::Invalid { field, reason, .. } => {
                has_type::<&'static str>(field);
                has_type::<String>(reason);
            }
            api::Refusal::TooLong { reason, .. } => {
                has_type::<String>(reason);
            }
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + Display
                + Eq
                + Error
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Refusal>();
    }
}

mod request {
    use super::*;

    fn fields(value: api::Request) {
        let api::Request {
            prompt,
            max_tokens,
            min_tokens,
            stop_token_ids,
            ignore_eos,
            sampling,
            constraint,
            top_logprobs,
            prompt_logprobs,
            forced,
            method,
            known,
            diffusion,
            report_steps,
            latent,
            answer_prompt,
            report_thoughts,
            depth,
            effort,
            cache_salt,
            priority,
            ..
        } = value;
        has_type::<Vec<u32>>(prompt);
        has_type::<Option<usize>>(max_tokens);
        has_type::<usize>(min_tokens);
        has_type::<Vec<u32>>(stop_token_ids);
        has_type::<bool>(ignore_eos);
        has_type::<api::Sampling>(sampling);
        has_type::<Option<Arc<dyn api::Constraint>>>(constraint);
        has_type::<usize>(top_logprobs);
        has_type::<bool>(prompt_logprobs);
        has_type::<Vec<u32>>(forced);
        has_type::<api::Method>(method);
        has_type::<Vec<(usize, Vec<u32>)>>(known);
        has_type::<api::Diffusion>(diffusion);
        has_type::<bool>(report_steps);
        has_type::<api::Latent>(latent);
        has_type::<Vec<u32>>(answer_prompt);
        has_type::<bool>(report_thoughts);
        has_type::<api::Depth>(depth);
        has_type::<Option<api::Effort>>(effort);
        has_type::<String>(cache_salt);
        has_type::<i64>(priority);
    }
    fn new() {
        has_type::<fn(Vec<u32>) -> api::Request>(api::Request::new);
    }
    fn traits_0() {
        fn implements<T: Clone + Debug + Default + Send + Sync + Unpin>() {}
        implements::<api::Request>();
    }
}

mod reveal {
    use super::*;

    fn variants(value: api::Reveal) {
        match value {
            api::Reveal::Even => {}
            api::Reveal::Fixed => {}
            api::Reveal::Timestep => {}
            api::Reveal::Ancestral => {}
            api::Reveal::Threshold => {}
            api::Reveal::Factor => {}
            api::Reveal::Klass => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Reveal>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Reveal>();
    }
}

mod rollback {
    use super::*;

    fn variants(value: api::Rollback) {
        match value {
            api::Rollback::Mismatch(field0) => {
                has_type::<bool>(field0);
            }
            api::Rollback::Surprisal(field0) => {
                has_type::<f32>(field0);
            }
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Rollback>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Rollback>();
    }
}

mod sampling {
    use super::*;

    fn fields(value: api::Sampling) {
        let api::Sampling {
            repetition_penalty,
            presence_penalty,
            frequency_penalty,
            logit_bias,
            temperature,
            min_p,
            top_k,
            top_p,
            seed,
            stream,
            ..
        } = value;
        has_type::<f32>(repetition_penalty);
        has_type::<f32>(presence_penalty);
        has_type::<f32>(frequency_penalty);
        has_type::<Vec<(u32, f32)>>(logit_bias);
        has_type::<f32>(temperature);
        has_type::<f32>(min_p);
        has_type::<usize>(top_k);
        has_type::<f32>(top_p);
        has_type::<Option<u64>>(seed);
        has_type::<u64>(stream);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + Default + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Sampling>();
    }
}

mod score {
    use super::*;

    fn fields(value: api::Score) {
        let api::Score { id, logprob, top, .. } = value;
        has_type::<u32>(id);
        has_type::<f32>(logprob);
        has_type::<Vec<(u32, f32)>>(top);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + PartialEq + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Score>();
    }
}

mod scores {
    use super::*;

    fn variants(value: api::Scores) {
        match value {
            api::Scores::Raw => {}
            api::Scores::Processed => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Scores>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Scores>();
    }
}

mod search {
    use super::*;

    fn fields(value: api::Search) {
        let api::Search {
            segments,
            halt,
            halt_threshold,
            min_segments,
            noise,
            damping,
            init_std,
            restarts,
            wave,
            select,
            window,
            particles,
            guidance,
            resample_below,
            verify,
            ..
        } = value;
        has_type::<Option<u32>>(segments);
        has_type::<Option<bool>>(halt);
        has_type::<Option<f32>>(halt_threshold);
        has_type::<Option<u32>>(min_segments);
        has_type::<Option<f32>>(noise);
        has_type::<Option<f32>>(damping);
        has_type::<Option<f32>>(init_std);
        has_type::<Option<u32>>(restarts);
        has_type::<Option<u32>>(wave);
        has_type::<Option<api::Select>>(select);
        has_type::<Option<u32>>(window);
        has_type::<Option<u32>>(particles);
        has_type::<Option<f32>>(guidance);
        has_type::<Option<f32>>(resample_below);
        has_type::<Option<bool>>(verify);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + Default
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Search>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Search>();
    }
}

mod segment {
    use super::*;

    fn fields(value: api::Segment) {
        let api::Segment { trajectory, number, tokens, halt_logit, .. } = value;
        has_type::<u32>(trajectory);
        has_type::<u32>(number);
        has_type::<Vec<u32>>(tokens);
        has_type::<Option<f32>>(halt_logit);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + PartialEq + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Segment>();
    }
}

mod select {
    use super::*;

    fn variants(value: api::Select) {
        match value {
            api::Select::Convergence => {}
            api::Select::Residual => {}
            api::Select::Vote => {}
            api::Select::Halt => {}
            api::Select::Steps => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + DeserializeOwned
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Serialize
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Select>();
    }
    #[cfg(feature = "schemars")]
    fn traits_1() {
        fn implements<T: schemars::JsonSchema>() {}
        implements::<api::Select>();
    }
}

mod solution {
    use super::*;

    fn fields(value: api::Solution) {
        let api::Solution {
            tokens,
            verdict,
            verifier_assisted,
            trajectories,
            chosen,
            diagnostics,
            ..
        } = value;
        has_type::<Vec<u32>>(tokens);
        has_type::<api::Verdict>(verdict);
        has_type::<bool>(verifier_assisted);
        has_type::<Vec<api::Trajectory>>(trajectories);
        has_type::<usize>(chosen);
        has_type::<Option<api::Diagnostics>>(diagnostics);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + PartialEq + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Solution>();
    }
}

mod solve {
    use super::*;

    fn fields(value: api::Solve) {
        let api::Solve { tokens, search, seed, report_segments, priority, .. } = value;
        has_type::<Vec<u32>>(tokens);
        has_type::<api::Search>(search);
        has_type::<u64>(seed);
        has_type::<bool>(report_segments);
        has_type::<i64>(priority);
    }
    fn new() {
        has_type::<fn(Vec<u32>) -> api::Solve>(api::Solve::new);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + Default + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Solve>();
    }
}

mod solver_info {
    use super::*;

    fn fields(value: api::SolverInfo) {
        let api::SolverInfo { rows, high_cycles, low_cycles, mixer, segment_flops, .. } = value;
        has_type::<usize>(rows);
        has_type::<u32>(high_cycles);
        has_type::<u32>(low_cycles);
        has_type::<bool>(mixer);
        has_type::<u64>(segment_flops);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Copy + Debug + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::SolverInfo>();
    }
}

mod speculate {
    use super::*;

    fn variants(value: api::Speculate) {
        match value {
            api::Speculate::Auto => {}
            api::Speculate::Off => {}
            _ => {}
        }
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Default
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Speculate>();
    }
}

mod stage_info {
    use super::*;

    fn fields(value: api::StageInfo) {
        let api::StageInfo { name, layers, parameters, runs, .. } = value;
        has_type::<&'static str>(name);
        has_type::<usize>(layers);
        has_type::<u64>(parameters);
        has_type::<u32>(runs);
    }
    fn traits_0() {
        fn implements<T: Clone + Debug + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe>() {}
        implements::<api::StageInfo>();
    }
}

mod stats {
    use super::*;

    fn fields(value: api::Stats) {
        let api::Stats { waiting, running, pages_used, .. } = value;
        has_type::<usize>(waiting);
        has_type::<usize>(running);
        has_type::<usize>(pages_used);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Default
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Stats>();
    }
}

mod step {
    use super::*;

    fn fields(value: api::Step) {
        let api::Step { index, revealed, .. } = value;
        has_type::<u32>(index);
        has_type::<Vec<(usize, u32)>>(revealed);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + PartialEq + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Step>();
    }
}

mod task {
    use super::*;

    fn variants(value: api::Task) {
        match value {
            api::Task::Sudoku => {}
            api::Task::Maze => {}
            _ => {}
        }
    }
    fn name() {
        has_type::<fn(api::Task) -> &'static str>(api::Task::name);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Task>();
    }
}

mod thought {
    use super::*;

    fn fields(value: api::Thought) {
        let api::Thought { hint, .. } = value;
        has_type::<Vec<(u32, f32)>>(hint);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + PartialEq + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Thought>();
    }
}

mod token {
    use super::*;

    fn fields(value: api::Token) {
        let api::Token { score, loops, step, compute, .. } = value;
        has_type::<api::Score>(score);
        has_type::<u32>(loops);
        has_type::<u32>(step);
        has_type::<api::Compute>(compute);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + PartialEq + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Token>();
    }
}

mod trajectory {
    use super::*;

    fn fields(value: api::Trajectory) {
        let api::Trajectory { segments, halt_logits, deltas, score, .. } = value;
        has_type::<u32>(segments);
        has_type::<Vec<f32>>(halt_logits);
        has_type::<Vec<f32>>(deltas);
        has_type::<f32>(score);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + Default + PartialEq + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Trajectory>();
    }
}

mod verdict {
    use super::*;

    fn fields(value: api::Verdict) {
        let api::Verdict { valid, keeps_givens, .. } = value;
        has_type::<bool>(valid);
        has_type::<bool>(keeps_givens);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Copy
                + Debug
                + Eq
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Verdict>();
    }
}
