//! The dialect of Jinja that chat templates are written in: Python's, as `transformers` sets it up.

use std::error::Error as _;

use minijinja::syntax::SyntaxConfig;
use minijinja::value::ValueKind;
use minijinja::{Environment, Error, ErrorKind, State, Value, escape_formatter, filters};
use minijinja_contrib::pycompat::unknown_method_callback;

use super::tojson::{python_float, tojson};

/// Bounds the time and memory of one rendering. A unit is about one instruction, or
/// [`BYTES_PER_FUEL`] bytes of output.
const FUEL: u64 = 5_000_000;
const BYTES_PER_FUEL: u64 = 64;
/// The deepest value that a template may print. A request's JSON cannot nest as deeply.
const MAX_NESTING: u64 = 160;

pub(super) fn environment() -> Result<Environment<'static>, Error> {
    let mut jinja = Environment::new();
    jinja.set_syntax(SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build()?);
    jinja.set_fuel(Some(FUEL));
    jinja.add_filter("tojson", tojson);
    jinja.add_function("raise_exception", raise_exception);
    jinja.add_function("strftime_now", strftime_now);

    // The remaining settings make minijinja behave as Python's Jinja does, where the two differ.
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
pub(super) fn normalize_source(source: &str) -> String {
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

/// The message that a template passed to `raise_exception`, which is written for the user.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct RaisedException(String);

fn raise_exception(message: String) -> Result<String, Error> {
    Err(Error::from(ErrorKind::InvalidOperation).with_source(RaisedException(message)))
}

/// Why a template failed: the message that it raised, or else minijinja's error with its line.
pub(super) fn explain(error: &Error) -> String {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.find(|cause| cause.is::<RaisedException>()).unwrap_or(error).to_string()
}

fn strftime_now(format: &str) -> Result<String, Error> {
    jiff::fmt::strtime::format(format, &jiff::ZonedDateTime::now())
        .map_err(|error| Error::new(ErrorKind::InvalidOperation, error.to_string()))
}

/// Takes the fuel for writing out a value, before it is written. Writing is a single instruction,
/// but a value may contain another many times over, or contain itself.
pub(super) fn charge_for_output(state: &State, value: &Value, depth: u64) -> Result<(), Error> {
    if depth > MAX_NESTING {
        return Err(Error::new(ErrorKind::InvalidOperation, "a value is nested too deeply"));
    }
    state.consume_fuel(
        depth + value.as_str().map_or(0, |text| text.len() as u64 / BYTES_PER_FUEL),
    )?;
    let kind = value.kind();
    if matches!(kind, ValueKind::Map | ValueKind::Seq | ValueKind::Iterable) {
        for item in value.try_iter().into_iter().flatten() {
            charge_for_output(state, &item, depth + 1)?;
            if kind == ValueKind::Map {
                charge_for_output(state, &value.get_item(&item)?, depth + 1)?;
            }
        }
    }
    Ok(())
}

/// Prepares a value for printing: charges for its size, and formats a float as Python does.
fn printable(state: &State, value: &Value) -> Result<Value, Error> {
    charge_for_output(state, value, 0)?;
    let is_float = value.is_number() && !value.is_integer();
    let float = is_float.then(|| f64::try_from(value.clone()).ok()).flatten();
    Ok(float.map_or_else(|| value.clone(), |float| python_float(float).into()))
}
