//! All that `gyre_client` 0.1.0 exported, by public path and with its full type.
//!
//! Nothing here runs. If this file does not compile, then neither does some program that was
//! written against that release: change the library, and never this file. Additions to the library
//! leave it compiling. `tests/released/pin_rust.py` wrote it, and says how a later release's
//! additions get a file of their own.

#![allow(dead_code, deprecated, unreachable_patterns, unused_imports, clippy::all)]

use gyre_client as api;
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::error::Error;
use std::fmt::Debug;
use std::fmt::Display;
use std::panic::RefUnwindSafe;
use std::panic::UnwindSafe;
use std::time::Duration;

fn has_type<T>(_: T) {}
fn is_send(_: impl Send) {}

mod builder {
    use super::*;

    fn api_key<Impl0: Into<String>>() {
        has_type::<fn(api::Builder, Impl0) -> api::Builder>(api::Builder::api_key);
    }
    fn timeout() {
        has_type::<fn(api::Builder, Duration) -> api::Builder>(api::Builder::timeout);
    }
    fn no_proxy() {
        has_type::<fn(api::Builder) -> api::Builder>(api::Builder::no_proxy);
    }
    fn no_pool() {
        has_type::<fn(api::Builder) -> api::Builder>(api::Builder::no_pool);
    }
    fn build() {
        has_type::<fn(api::Builder) -> api::Result<api::Client>>(api::Builder::build);
    }
    fn traits_0() {
        fn implements<T: Debug + Send + Sync + Unpin>() {}
        implements::<api::Builder>();
    }
}

mod choice {
    use super::*;

    fn fields(value: api::Choice) {
        let api::Choice { index, finish_reason, token_ids, trace, .. } = value;
        has_type::<usize>(index);
        has_type::<Option<String>>(finish_reason);
        has_type::<Option<Vec<u32>>>(token_ids);
        has_type::<Option<api::Trace>>(trace);
    }
    fn text<'a>() {
        has_type::<fn(&'a api::Choice) -> &'a str>(api::Choice::text);
    }
    fn reasoning<'a>() {
        has_type::<fn(&'a api::Choice) -> &'a str>(api::Choice::reasoning);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Choice>();
    }
}

mod client {
    use super::*;

    fn new() {
        has_type::<fn(&str) -> api::Result<api::Client>>(api::Client::new);
    }
    fn builder() {
        has_type::<fn(&str) -> api::Builder>(api::Client::builder);
    }
    fn models(receiver: &api::Client) -> impl Future<Output = api::Result<Vec<api::Model>>> {
        api::Client::models(receiver)
    }
    fn models_is_send(receiver: &api::Client) {
        is_send(api::Client::models(receiver));
    }
    fn send<R: DeserializeOwned>(
        receiver: &api::Client,
        request: &api::Request<R>,
    ) -> impl Future<Output = api::Result<R>> {
        api::Client::send::<R>(receiver, request)
    }
    fn send_is_send<R: DeserializeOwned + Send + Sync>(
        receiver: &api::Client,
        request: &api::Request<R>,
    ) {
        is_send(api::Client::send::<R>(receiver, request));
    }
    fn stream<R: DeserializeOwned>(
        receiver: &api::Client,
        request: &api::Request<R>,
    ) -> impl Future<Output = api::Result<api::Stream<R>>> {
        api::Client::stream::<R>(receiver, request)
    }
    fn stream_is_send<R: DeserializeOwned + Send + Sync>(
        receiver: &api::Client,
        request: &api::Request<R>,
    ) {
        is_send(api::Client::stream::<R>(receiver, request));
    }
    fn traits_0() {
        fn implements<T: Clone + Debug + Send + Sync + Unpin>() {}
        implements::<api::Client>();
    }
}

mod completion {
    use super::*;

    fn fields(value: api::Completion) {
        let api::Completion { choices, usage, compute, .. } = value;
        has_type::<Vec<api::Choice>>(choices);
        has_type::<Option<api::Usage>>(usage);
        has_type::<Option<api::Compute>>(compute);
    }
    fn text<'a>() {
        has_type::<fn(&'a api::Completion) -> &'a str>(api::Completion::text);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Completion>();
    }
}

mod compute {
    use super::*;

    fn fields(value: api::Compute) {
        let api::Compute {
            core_passes,
            core_passes_saved,
            mean_loops,
            forward_passes,
            steps,
            latent_steps,
            segments,
            ..
        } = value;
        has_type::<u64>(core_passes);
        has_type::<u64>(core_passes_saved);
        has_type::<Option<f64>>(mean_loops);
        has_type::<u64>(forward_passes);
        has_type::<Option<u64>>(steps);
        has_type::<Option<u64>>(latent_steps);
        has_type::<Option<u64>>(segments);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Compute>();
    }
}

mod error {
    use super::*;

    fn status() {
        has_type::<fn(&api::Error) -> Option<u16>>(api::Error::status);
    }
    fn code<'a>() {
        has_type::<fn(&'a api::Error) -> Option<&'a str>>(api::Error::code);
    }
    fn param<'a>() {
        has_type::<fn(&'a api::Error) -> Option<&'a str>>(api::Error::param);
    }
    fn traits_0() {
        fn implements<
            T: Clone + Debug + Display + Error + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe,
        >() {
        }
        implements::<api::Error>();
    }
}

mod hint {
    use super::*;

    fn fields(value: api::Hint) {
        let api::Hint { token, probability, .. } = value;
        has_type::<String>(token);
        has_type::<f64>(probability);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Hint>();
    }
}

mod likelihood {
    use super::*;

    fn fields(value: api::Likelihood) {
        let api::Likelihood { logprob, perplexity, tokens, token_logprobs, compute, .. } = value;
        has_type::<f64>(logprob);
        has_type::<f64>(perplexity);
        has_type::<Vec<u32>>(tokens);
        has_type::<Vec<f64>>(token_logprobs);
        has_type::<Option<api::Compute>>(compute);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Likelihood>();
    }
}

mod model {
    use super::*;

    fn fields(value: api::Model) {
        let api::Model { id, max_model_len, .. } = value;
        has_type::<String>(id);
        has_type::<Option<u64>>(max_model_len);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Model>();
    }
}

mod request {
    use super::*;

    fn completion<Impl0: Into<Value>>() {
        has_type::<fn(Impl0) -> api::Request<api::Completion>>(
            api::Request::<api::Completion>::completion,
        );
    }
    fn chat<
        Impl0: Into<String>,
        Impl1: Into<String>,
        Impl2: IntoIterator<Item = (Impl0, Impl1)>,
    >() {
        has_type::<fn(Impl2) -> api::Request<api::Completion>>(
            api::Request::<api::Completion>::chat,
        );
    }
    fn likelihood<Impl0: Into<Value>, Impl1: Into<Value>>() {
        has_type::<fn(Impl0, Impl1) -> api::Request<api::Likelihood>>(
            api::Request::<api::Likelihood>::likelihood,
        );
    }
    fn solve() {
        has_type::<fn(&str) -> api::Request<api::Solution>>(api::Request::<api::Solution>::solve);
    }
    fn new<R>() {
        has_type::<fn(&str) -> api::Request<R>>(api::Request::<R>::new);
    }
    fn read_as<R, T>() {
        has_type::<fn(api::Request<R>) -> api::Request<T>>(api::Request::<R>::read_as::<T>);
    }
    fn set<R, Impl0: Into<Value>>() {
        has_type::<fn(api::Request<R>, &str, Impl0) -> api::Request<R>>(api::Request::<R>::set);
    }
    fn model<R>() {
        has_type::<fn(api::Request<R>, &str) -> api::Request<R>>(api::Request::<R>::model);
    }
    fn max_tokens<R>() {
        has_type::<fn(api::Request<R>, u32) -> api::Request<R>>(api::Request::<R>::max_tokens);
    }
    fn temperature<R>() {
        has_type::<fn(api::Request<R>, f64) -> api::Request<R>>(api::Request::<R>::temperature);
    }
    fn seed<R>() {
        has_type::<fn(api::Request<R>, u64) -> api::Request<R>>(api::Request::<R>::seed);
    }
    fn trace<R>() {
        has_type::<fn(api::Request<R>) -> api::Request<R>>(api::Request::<R>::trace);
    }
    fn depth<R, Impl0: Into<Value>>() {
        has_type::<fn(api::Request<R>, &str, Impl0) -> api::Request<R>>(api::Request::<R>::depth);
    }
    fn diffusion<R, Impl0: Into<Value>>() {
        has_type::<fn(api::Request<R>, &str, Impl0) -> api::Request<R>>(
            api::Request::<R>::diffusion,
        );
    }
    fn latent<R, Impl0: Into<Value>>() {
        has_type::<fn(api::Request<R>, &str, Impl0) -> api::Request<R>>(api::Request::<R>::latent);
    }
    fn traits_0<R>() {
        fn implements<T: RefUnwindSafe + Send + Sync + Unpin + UnwindSafe>() {}
        implements::<api::Request<R>>();
    }
    fn traits_1<R: Clone>() {
        fn implements<T: Clone>() {}
        implements::<api::Request<R>>();
    }
    fn traits_2<R: Debug>() {
        fn implements<T: Debug>() {}
        implements::<api::Request<R>>();
    }
}

mod result {
    use super::*;

    fn stands_for<T>(value: api::Result<T>) -> Result<T, api::Error> {
        value
    }
}

mod solution {
    use super::*;

    fn fields(value: api::Solution) {
        let api::Solution { solution, tokens, valid, segment, trajectory, compute, .. } = value;
        has_type::<String>(solution);
        has_type::<Vec<u32>>(tokens);
        has_type::<bool>(valid);
        has_type::<Option<u32>>(segment);
        has_type::<Option<u32>>(trajectory);
        has_type::<Option<api::Compute>>(compute);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Solution>();
    }
}

mod stream {
    use super::*;

    fn next<R: DeserializeOwned>(
        receiver: &mut api::Stream<R>,
    ) -> impl Future<Output = api::Result<Option<R>>> {
        api::Stream::<R>::next(receiver)
    }
    fn next_is_send<R: DeserializeOwned + Send + Sync>(receiver: &mut api::Stream<R>) {
        is_send(api::Stream::<R>::next(receiver));
    }
    fn traits_0<R>() {
        fn implements<T: Send + Sync + Unpin>() {}
        implements::<api::Stream<R>>();
    }
    fn traits_1<R: Debug>() {
        fn implements<T: Debug>() {}
        implements::<api::Stream<R>>();
    }
}

mod thought {
    use super::*;

    fn fields(value: api::Thought) {
        let api::Thought { hint, .. } = value;
        has_type::<Vec<api::Hint>>(hint);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Thought>();
    }
}

mod trace {
    use super::*;

    fn fields(value: api::Trace) {
        let api::Trace { loops, steps, thoughts, .. } = value;
        has_type::<Vec<u32>>(loops);
        has_type::<Vec<u32>>(steps);
        has_type::<Option<Vec<Vec<api::Thought>>>>(thoughts);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Trace>();
    }
}

mod usage {
    use super::*;

    fn fields(value: api::Usage) {
        let api::Usage { prompt_tokens, completion_tokens, .. } = value;
        has_type::<u64>(prompt_tokens);
        has_type::<u64>(completion_tokens);
    }
    fn traits_0() {
        fn implements<
            T: Clone
                + Debug
                + DeserializeOwned
                + PartialEq
                + RefUnwindSafe
                + Send
                + Sync
                + Unpin
                + UnwindSafe,
        >() {
        }
        implements::<api::Usage>();
    }
}
