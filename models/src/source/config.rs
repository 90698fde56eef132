//! Typed access to a JSON configuration, with errors that name the key.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use gyre_kernels::Activation;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{ModelSource, SourceFile};
use crate::error::{LoadError, Result};

/// The most layers, heads, experts or loops. Like `MAX_SIZE`, it is far beyond any real model, and
/// keeps arithmetic on a corrupt file from overflowing.
pub(crate) const MAX_COUNT: usize = 1 << 10;
/// The largest dimension of a tensor.
const MAX_SIZE: usize = 1 << 24;

/// An object in a JSON file such as `config.json`. Where a method takes a key, `a|b` means the
/// first of those spellings that is present. A value of `null` counts as absent.
#[derive(Clone, Debug)]
pub(crate) struct JsonConfig {
    file: SourceFile,
    /// For error messages: the keys that lead to this object in the file, each followed by a dot.
    prefix: String,
    entries: Map<String, Value>,
}

impl JsonConfig {
    /// An object that came from `file` in some other way, such as from YAML or a pipe.
    pub(crate) fn new(file: &SourceFile, entries: Map<String, Value>) -> Self {
        Self { file: file.clone(), prefix: String::new(), entries }
    }

    pub(crate) fn read(file: &SourceFile) -> Result<Self> {
        Ok(Self::new(file, file.read_json()?))
    }

    /// Reads a file that a model need not have. An absent file gives an empty object.
    pub(crate) fn read_optional(file: &SourceFile) -> Result<Self> {
        Ok(Self::new(file, file.read_json_or_default()?))
    }

    /// The first of the key's spellings that has a value, and that value.
    fn find<'a>(&self, key: &'a str) -> Option<(&'a str, &Value)> {
        key.split('|').find_map(|spelling| {
            let value = self.entries.get(spelling)?;
            (!value.is_null()).then_some((spelling, value))
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.values().all(Value::is_null)
    }

    pub(crate) fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.entries.insert(key.into(), value.into());
    }

    /// Sets a key, unless the key already has a value.
    pub(crate) fn set_default(&mut self, key: &str, value: impl Into<Value>) {
        if !self.has(key) {
            self.set(key, value);
        }
    }

    /// A copy in which each of these keys has its default if the file omits it, as a configuration
    /// class of `transformers` would have it. A key that the file sets to `null` stays so.
    pub(crate) fn with_defaults(&self, defaults: &[(&str, Value)]) -> Self {
        let mut config = self.clone();
        for (key, default) in defaults {
            config.entries.entry(*key).or_insert_with(|| default.clone());
        }
        config
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.find(key).is_some()
    }

    /// An error that names the file and the key, in the spelling that the file uses.
    pub(crate) fn error(&self, key: &str, problem: impl Display) -> LoadError {
        let first_spelling = key.split('|').next().unwrap_or(key);
        let key = self.find(key).map_or(first_spelling, |(spelling, _)| spelling);
        self.file.error(format_args!("`{}{key}` {problem}", self.prefix))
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

    /// A tensor's dimension, from 1 to `MAX_SIZE`.
    pub(crate) fn size(&self, key: &str, default: impl Into<Option<usize>>) -> Result<usize> {
        self.within(key, default.into(), 1, MAX_SIZE)
    }

    /// A number of layers, heads, experts or loops, from 1 to `MAX_COUNT`.
    pub(crate) fn count(&self, key: &str, default: impl Into<Option<usize>>) -> Result<usize> {
        self.within(key, default.into(), 1, MAX_COUNT)
    }

    /// A whole number from `least` to `most`, both included.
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

    /// A positive number that f32 can hold.
    pub(crate) fn positive(&self, key: &str, default: impl Into<Option<f64>>) -> Result<f64> {
        match self.get::<f64>(key, default)? {
            value if (value as f32).is_normal() && value > 0.0 => Ok(value),
            value => Err(self.error(key, format_args!("is {value:?}, but must be a positive f32"))),
        }
    }

    /// Looks the key's string up in `options`. An error lists the strings that are supported.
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

    /// The file or subfolder of `source` that the key names. A name that leads outside is an error.
    pub(crate) fn file_in(&self, key: &str, source: &ModelSource) -> Result<Option<SourceFile>> {
        let Some(name) = self.optional::<PathBuf>(key)? else { return Ok(None) };
        let file = source.confined_file(&name).ok_or_else(|| {
            let problem = "must be a relative path that does not lead outside its folder";
            self.error(key, format_args!("is {name:?}, but {problem}"))
        })?;
        Ok(Some(file))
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
        Ok(Self { file: self.file.clone(), prefix, entries: self.get(key, Map::new())? })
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

    /// Fails if the object has a key that is not among `keys`.
    pub(crate) fn allow_only(&self, keys: &[&str]) -> Result<()> {
        let mut present = self.entries.iter().filter(|(_, value)| !value.is_null());
        match present.find(|(key, _)| !keys.contains(&key.as_str())) {
            Some((key, _)) => {
                Err(self.error(key, format_args!("is not supported (only {})", keys.join(", "))))
            }
            None => Ok(()),
        }
    }

    /// Removes these keys, and returns them as an object of their own.
    pub(crate) fn take(&mut self, keys: &[&str]) -> Self {
        let entries = keys.iter().filter_map(|&key| self.entries.remove_entry(key)).collect();
        Self { file: self.file.clone(), prefix: self.prefix.clone(), entries }
    }

    /// Deserialises the whole object.
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        serde_path_to_error::deserialize(&self.entries).map_err(|error| {
            self.error(&error.path().to_string(), format_args!("is wrong: {}", error.inner()))
        })
    }

    pub(super) fn file(&self) -> &SourceFile {
        &self.file
    }

    /// The path of the file, as error messages give it.
    pub(crate) fn path(&self) -> &Path {
        self.file.path()
    }

    /// The folder that holds the file.
    pub(crate) fn folder(&self) -> ModelSource {
        self.file.folder()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_default_fills_an_omitted_key_but_not_a_null() {
        let Value::Object(entries) = json!({"given": 1, "null": null}) else { unreachable!() };
        let file = ModelSource::folder(".").file("config.json");
        let keys = ["given", "null", "omitted"];
        let config =
            JsonConfig::new(&file, entries).with_defaults(&keys.map(|key| (key, json!(7))));
        assert_eq!(keys.map(|key| config.optional::<u32>(key).unwrap()), [Some(1), None, Some(7)]);
    }
}
