//! Typed access to a JSON configuration, with errors that name the key.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use gyre_kernels::Activation;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::error::{LoadError, Result};
use crate::source::confine;
use crate::source::files::{exists, read_json};

/// The most layers, heads, experts or loops. Like `MAX_SIZE`, it is far beyond any real model, and
/// keeps arithmetic on a corrupt file from overflowing.
pub(crate) const MAX_COUNT: usize = 1 << 10;
const MAX_SIZE: usize = 1 << 24;

/// A JSON object. A key may list its spellings as `old|new`, and `null` counts as absent.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    path: PathBuf,
    /// The keys that lead here, each followed by a dot.
    prefix: String,
    entries: Map<String, Value>,
}

impl Config {
    /// An object that has been read from this file in some other way.
    pub(crate) fn new(path: &Path, entries: Map<String, Value>) -> Self {
        Self { path: path.into(), prefix: String::new(), entries }
    }

    pub(crate) fn read(path: &Path) -> Result<Self> {
        Ok(Self::new(path, read_json(path)?))
    }

    /// An absent file is an empty object.
    pub(crate) fn read_optional(path: &Path) -> Result<Self> {
        if exists(path) {
            return Self::read(path);
        }
        Ok(Self::new(path, Map::new()))
    }

    fn find<'a>(&self, key: &'a str) -> Option<(&'a str, &Value)> {
        key.split('|').find_map(|key| Some((key, self.entries.get(key).filter(|v| !v.is_null())?)))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.values().all(Value::is_null)
    }

    pub(crate) fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.entries.insert(key.into(), value.into());
    }

    /// Sets a key, unless it has a value.
    pub(crate) fn assume(&mut self, key: &str, value: impl Into<Value>) {
        if !self.has(key) {
            self.set(key, value);
        }
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.find(key).is_some()
    }

    pub(crate) fn error(&self, key: &str, problem: impl Display) -> LoadError {
        let key = self.find(key).map_or(key.split('|').next().unwrap_or(key), |found| found.0);
        LoadError::in_file(&self.path, format_args!("`{}{key}` {problem}", self.prefix))
    }

    pub(crate) fn optional<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let parse = |(_, value)| {
            T::deserialize(value).map_err(|e| self.error(key, format_args!("is wrong: {e}")))
        };
        self.find(key).map(parse).transpose()
    }

    /// The key's value, or else the default; with no default the key is required.
    pub(crate) fn get<T: DeserializeOwned>(
        &self,
        key: &str,
        default: impl Into<Option<T>>,
    ) -> Result<T> {
        self.optional(key)?.or(default.into()).ok_or_else(|| self.error(key, "is missing"))
    }

    pub(crate) fn flag(&self, key: &str, default: bool) -> Result<bool> {
        self.get(key, default)
    }

    /// A dimension.
    pub(crate) fn size(&self, key: &str, default: impl Into<Option<usize>>) -> Result<usize> {
        self.within(key, default.into(), 1, MAX_SIZE)
    }

    /// A number of layers, heads, experts or loops.
    pub(crate) fn count(&self, key: &str, default: impl Into<Option<usize>>) -> Result<usize> {
        self.within(key, default.into(), 1, MAX_COUNT)
    }

    pub(crate) fn within(
        &self,
        key: &str,
        default: Option<usize>,
        least: usize,
        most: usize,
    ) -> Result<usize> {
        match self.get::<usize>(key, default)? {
            value if (least..=most).contains(&value) => Ok(value),
            value => {
                Err(self.error(key, format_args!("is {value}, but must be from {least} to {most}")))
            }
        }
    }

    pub(crate) fn positive(&self, key: &str, default: impl Into<Option<f64>>) -> Result<f64> {
        match self.get::<f64>(key, default)? {
            value if (value as f32).is_normal() && value > 0.0 => Ok(value),
            value => Err(self.error(key, format_args!("is {value:?}, but must be a positive f32"))),
        }
    }

    /// The meaning of a string, among those that are implemented.
    pub(crate) fn choice<T: Copy>(
        &self,
        key: &str,
        default: &str,
        options: &[(&str, T)],
    ) -> Result<T> {
        let name: String = self.get(key, default.to_owned())?;
        options.iter().find(|option| option.0 == name).map(|option| option.1).ok_or_else(|| {
            let known: Vec<_> = options.iter().map(|option| option.0).collect();
            self.error(
                key,
                format_args!("is {name:?}, which is not supported (only {})", known.join(", ")),
            )
        })
    }

    /// A file or folder within `folder`.
    pub(crate) fn path_in(&self, key: &str, folder: &Path) -> Result<Option<PathBuf>> {
        let within = |name: PathBuf| {
            confine::join(folder, &name).ok_or_else(|| {
                let problem = "must be a relative path that does not lead outside its folder";
                self.error(key, format_args!("is {name:?}, but {problem}"))
            })
        };
        self.optional(key)?.map(within).transpose()
    }

    pub(crate) fn activation(&self, key: &str, default: &str) -> Result<Activation> {
        use Activation::*;
        let options = [
            ("silu", Silu),
            ("swish", Silu),
            ("relu", Relu),
            ("gelu", Gelu),
            ("gelu_python", Gelu),
            ("gelu_new", GeluTanh),
            ("gelu_fast", GeluTanh),
            ("gelu_pytorch_tanh", GeluTanh),
        ];
        self.choice(key, default, &options)
    }

    /// A nested object, which is empty if the key is absent.
    pub(crate) fn object(&self, key: &str) -> Result<Self> {
        let prefix = format!("{}{}.", self.prefix, self.find(key).map_or(key, |found| found.0));
        Ok(Self { path: self.path.clone(), prefix, entries: self.get(key, Map::new())? })
    }

    /// Refuses options that change the model and are not implemented, if they are switched on.
    pub(crate) fn refuse(&self, keys: &[&str]) -> Result<()> {
        let is_on = |value: &Value| match value {
            Value::Bool(on) => *on,
            Value::Number(number) => number.as_f64() != Some(0.0),
            Value::Array(items) => !items.is_empty(),
            Value::Object(entries) => !entries.is_empty(),
            _ => true,
        };
        match keys.iter().find(|key| self.find(key).is_some_and(|(_, value)| is_on(value))) {
            Some(key) => Err(self.error(key, "is set, and that option is not supported")),
            None => Ok(()),
        }
    }

    /// Refuses any key but these.
    pub(crate) fn allow_only(&self, keys: &[&str]) -> Result<()> {
        match self
            .entries
            .iter()
            .find(|(key, value)| !keys.contains(&key.as_str()) && !value.is_null())
        {
            Some((key, _)) => {
                Err(self.error(key, format_args!("is not supported (only {})", keys.join(", "))))
            }
            None => Ok(()),
        }
    }

    /// Moves these keys to an object of their own.
    pub(crate) fn take(&mut self, keys: &[&str]) -> Self {
        let entries = keys.iter().filter_map(|&key| self.entries.remove_entry(key)).collect();
        Self { path: self.path.clone(), prefix: self.prefix.clone(), entries }
    }

    /// The whole object as a `T`.
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        serde_path_to_error::deserialize(&self.entries).map_err(|error| {
            self.error(&error.path().to_string(), format_args!("is wrong: {}", error.inner()))
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}
