//! The dialect of Jinja that chat templates are written in: Python's, as `transformers` sets it up.

use minijinja::syntax::SyntaxConfig;
use minijinja::value::ValueKind;
use minijinja::{Environment, Error, ErrorKind, State, Value, escape_formatter, filters};
use minijinja_contrib::pycompat::unknown_method_callback;
use std::error::Error as _;

use super::tojson::{python_float, tojson};

/// Bounds a render's time and memory: a unit is about one instruction, or 64 bytes.
const FUEL: u64 = 5_000_000;
/// Deeper than a request's JSON may nest.
const MAX_NESTING: u64 = 160;

pub(super) fn environment() -> Result<Environment<'static>, Error> {
    let mut jinja = Environment::new();
    jinja.set_syntax(SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build()?);
    jinja.set_fuel(Some(FUEL));
    jinja.add_filter("tojson", tojson);
    jinja.add_function("raise_exception", raise_exception);
    jinja.add_function("strftime_now", strftime_now);

    // Where minijinja and Python disagree.
    jinja.set_unknown_method_callback(unknown_method_callback);
    jinja.set_formatter(|out, state, value| {
        let value = printable(state, value)?;
        escape_formatter(out, state, &value)
    });
    jinja.add_filter("string", |state: &State, value: &Value| {
        filters::string(state, &printable(state, value)?)
    });
    jinja.add_test("iterable", |value: &Value| !value.is_none() && value.try_iter().is_ok());
    jinja.add_test("sequence", |value: &Value| {
        use ValueKind::{Map, Seq, String, Undefined};
        matches!(value.kind(), Map | Seq | String | Undefined)
    });
    Ok(jinja)
}

/// Normalises line breaks as Jinja does, and turns `generation` blocks, which only mark text for
/// training, into plain scopes.
pub(super) fn standard(source: &str) -> String {
    let source = source.replace("\r\n", "\n").replace('\r', "\n");
    let rewrite = |piece: &str| {
        let tag = piece.split_once("%}").map_or("", |(tag, _)| tag);
        match tag.trim_matches(['-', '+']).trim() {
            "generation" | "endgeneration" => piece.replacen("generation", "with", 1),
            _ => piece.to_owned(),
        }
    };
    source.split_inclusive("{%").map(rewrite).collect()
}

/// A copy of a template in which each `set` statement follows one that only reads its value.
///
/// minijinja's analysis of variables takes a statement's target as assigned before it looks at the
/// value. It therefore misses the read in `{% set x = x | default(true) %}`, which is a common way
/// to give a variable a default. In this copy it finds that read.
pub(super) fn with_reads_before_assignments(source: &str) -> String {
    let rewrite = |piece: &str| {
        let tag = piece.split_once("%}").map_or("", |(tag, _)| tag);
        let assignment = tag.trim_matches(['-', '+']).trim().strip_prefix("set");
        match assignment.and_then(|assignment| assignment.split_once('=')) {
            Some((_target, value)) => format!(" set _ = {value} %}}{{%{piece}"),
            None => piece.to_owned(),
        }
    };
    source.split_inclusive("{%").map(rewrite).collect()
}

/// A template's own refusal, which is written for the user.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Raised(String);

fn raise_exception(message: String) -> Result<String, Error> {
    Err(Error::from(ErrorKind::InvalidOperation).with_source(Raised(message)))
}

/// Why a template failed: in its own words, or else with the place of the fault.
pub(super) fn explain(error: &Error) -> String {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.find(|cause| cause.is::<Raised>()).unwrap_or(error).to_string()
}

fn strftime_now(format: &str) -> Result<String, Error> {
    jiff::fmt::strtime::format(format, &jiff::ZonedDateTime::now())
        .map_err(|error| Error::new(ErrorKind::InvalidOperation, error.to_string()))
}

/// Charges for writing out a value, which may hold another many times over, or hold itself.
pub(super) fn weigh(state: &State, value: &Value, depth: u64) -> Result<(), Error> {
    if depth > MAX_NESTING {
        return Err(Error::new(ErrorKind::InvalidOperation, "a value is nested too deeply"));
    }
    state.consume_fuel(depth + value.as_str().map_or(0, |text| text.len() as u64 / 64))?;
    let kind = value.kind();
    if matches!(kind, ValueKind::Map | ValueKind::Seq | ValueKind::Iterable) {
        for item in value.try_iter().into_iter().flatten() {
            weigh(state, &item, depth + 1)?;
            if kind == ValueKind::Map {
                weigh(state, &value.get_item(&item)?, depth + 1)?;
            }
        }
    }
    Ok(())
}

fn printable(state: &State, value: &Value) -> Result<Value, Error> {
    weigh(state, value, 0)?;
    let is_float = value.is_number() && !value.is_integer();
    let float = is_float.then(|| f64::try_from(value.clone()).ok()).flatten();
    Ok(float.map_or_else(|| value.clone(), |float| python_float(float).into()))
}
