//! The warning at start-up that a default reply will take minutes, with what makes it faster.

use gyre_engine::Request;

use super::EngineObserver;
use super::reply_time::{RowWork, seconds_if_over, without_layer_exit};
use crate::service::{GenerationRequest, LanguageModel};

/// A reply that takes this many seconds or more gets a warning.
const SLOW_SECONDS: f64 = 120.0;
/// Multiplications a second that any device manages. A model that would be fast enough even at
/// this speed is not measured.
const MIN_DEVICE_SPEED: f64 = 1e9;
/// The length of a short question in a chat template.
const TYPICAL_PROMPT_TOKENS: usize = 32;
/// The assumed length of a reply that runs until its end token.
const TYPICAL_REPLY_TOKENS: usize = 256;

/// The command that loads the model, which decides how the advice spells a request's field.
#[derive(Clone, Copy)]
pub(crate) enum Command {
    Serve,
    Run,
}

/// Logs a warning if a reply with the settings of `query` would take minutes on this device.
/// No request may be in progress. A query that the engine refuses is left to fail when it is sent.
pub(crate) fn warn_if_slow(
    model: &LanguageModel,
    observer: &EngineObserver,
    query: &GenerationRequest,
    command: Command,
) {
    let Ok(mut request) = model.engine_request(query) else { return };
    let info = model.engine.info();
    request.depth = without_layer_exit(request.depth, info);
    let Some(reply) = TypicalReply::of(model, &request) else { return };
    let loops = request.depth.loops.unwrap_or(info.loops);
    let multiplications = RowWork::of(info).total(reply.core_passes, loops, reply.tokens);
    if multiplications / MIN_DEVICE_SPEED < SLOW_SECONDS {
        return;
    }
    let rows_per_token = reply.core_passes as f64 / f64::from(loops) / reply.tokens as f64;
    let measure =
        || seconds_if_over(model, multiplications, rows_per_token.round() as usize, SLOW_SECONDS);
    if let Some(seconds) = observer.without_metrics(measure) {
        let remedies = Remedies::of(model, &request, &reply);
        tracing::warn!("{}", warning_text(&model.name, reply.tokens, seconds, remedies, command));
    }
}

/// The reply by which a model is judged.
struct TypicalReply {
    tokens: usize,
    core_passes: u64,
    /// Whether all the reply's tokens are masks of one canvas, however soon its text ends. A
    /// smaller `diffusion.canvas` would then help.
    is_one_canvas: bool,
}

impl TypicalReply {
    fn of(model: &LanguageModel, request: &Request) -> Option<Self> {
        let context = model.engine.capacity().max_model_len;
        let prompt_tokens = TYPICAL_PROMPT_TOKENS.min(context / 2).max(1);
        let passes_for = |tokens| model.core_passes(request, prompt_tokens, Some(tokens));
        let cap = request.max_tokens.unwrap_or(context - prompt_tokens);
        let Some(canvas) = model.first_canvas(request, prompt_tokens) else {
            let tokens = cap.min(TYPICAL_REPLY_TOKENS);
            // A prompt that is read once takes little time, because its rows share their passes.
            let core_passes = passes_for(tokens)?.saturating_sub(passes_for(1)?);
            return Some(Self { tokens, core_passes, is_one_canvas: false });
        };
        let tokens = if canvas.may_continue {
            // Every canvas has all its masks from the start, however soon its text ends.
            cap.min(TYPICAL_REPLY_TOKENS.next_multiple_of(canvas.num_masks.max(1)))
        } else {
            canvas.num_masks
        };
        let is_one_canvas = !canvas.may_continue || canvas.num_masks >= TYPICAL_REPLY_TOKENS;
        Some(Self { tokens, core_passes: passes_for(tokens)?, is_one_canvas })
    }
}

/// The settings that would make the reply faster, and that are not in use already.
#[derive(Clone, Copy)]
struct Remedies {
    preset: bool,
    quantize: bool,
    max_tokens: bool,
    canvas: bool,
}

impl Remedies {
    fn of(model: &LanguageModel, request: &Request, reply: &TypicalReply) -> Self {
        let capacity = model.engine.capacity();
        Self {
            preset: model.engine.info().has_fast_preset && capacity.preset.is_none(),
            quantize: capacity.quantize.is_none(),
            max_tokens: request.max_tokens.is_none(),
            canvas: reply.is_one_canvas,
        }
    }
}

fn warning_text(
    name: &str,
    tokens: usize,
    seconds: f64,
    remedies: Remedies,
    command: Command,
) -> String {
    let (max_tokens_advice, canvas_advice) = match command {
        Command::Serve => {
            ("a small max_tokens in requests", "a small diffusion.canvas in requests")
        }
        Command::Run => ("a small --max-tokens", r#"--diffusion '{"canvas": 32}'"#),
    };
    let advice = [
        (remedies.preset, "--preset fast"),
        (remedies.quantize, "--quantize int8"),
        (remedies.max_tokens, max_tokens_advice),
        (remedies.canvas, canvas_advice),
    ];
    let advice: Vec<_> =
        advice.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect();
    let advice = match &advice[..] {
        [] => String::new(),
        [only] => format!("; for a faster one, pass {only}"),
        [first @ .., last] => format!("; for a faster one, pass {} or {last}", first.join(", ")),
    };
    let name = name.escape_debug();
    let minutes = (seconds / 60.0).round();
    format!(
        "a reply of {tokens} tokens from {name} may take about {minutes} minutes on this \
         device{advice}"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_names_only_the_remedies_that_apply() {
        let none = Remedies { preset: false, quantize: false, max_tokens: false, canvas: false };
        let opening = "a reply of 128 tokens from m may take about 15 minutes on this device";
        for (remedies, command, advice) in [
            (none, Command::Serve, ""),
            (
                Remedies { max_tokens: true, ..none },
                Command::Run,
                "; for a faster one, pass a small --max-tokens",
            ),
            (
                Remedies { preset: true, quantize: true, max_tokens: true, ..none },
                Command::Serve,
                "; for a faster one, pass --preset fast, --quantize int8 or a small max_tokens in \
                 requests",
            ),
        ] {
            assert_eq!(
                warning_text("m", 128, 890.0, remedies, command),
                format!("{opening}{advice}")
            );
        }
    }
}
