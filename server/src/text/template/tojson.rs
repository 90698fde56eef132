//! The `tojson` filter that chat templates are written for: Python's `json.dumps`.

use minijinja::value::Kwargs;
use minijinja::{Error, ErrorKind, State};
use serde_json::Value;

use super::jinja::charge_for_output;

const MAX_INDENT: usize = 64;

pub(super) fn tojson(
    state: &State,
    value: &minijinja::Value,
    ensure_ascii: Option<bool>,
    options: Kwargs,
) -> Result<String, Error> {
    let indent = options.get::<Option<minijinja::Value>>("indent")?.map(|indent| {
        let spaces = || " ".repeat(indent.as_usize().unwrap_or(0).min(MAX_INDENT));
        indent.as_str().map_or_else(spaces, str::to_owned)
    });
    let [comma, colon]: [String; 2] = match options.get::<Option<Vec<String>>>("separators")? {
        Some(pair) => pair.try_into().map_err(|_| invalid("separators must be a pair"))?,
        None => [if indent.is_some() { "," } else { ", " }.into(), ": ".into()],
    };
    if indent.iter().chain([&comma, &colon]).any(|text| text.len() > MAX_INDENT) {
        return Err(invalid("an indent or a separator is too long"));
    }
    charge_for_output(state, value, 0)?;
    // `ensure_ascii` may be given by name or as the first argument.
    let ensure_ascii =
        options.get::<Option<bool>>("ensure_ascii")?.or(ensure_ascii).unwrap_or(false);
    let mut value = serde_json::to_value(value).map_err(invalid)?;
    if options.get::<Option<bool>>("sort_keys")? == Some(true) {
        value.sort_all_objects();
    }
    options.assert_all_used()?;

    let mut writer = JsonWriter { out: String::new(), indent, comma, colon, ensure_ascii };
    writer.value(&value, 0);
    Ok(writer.out)
}

fn invalid(reason: impl ToString) -> Error {
    Error::new(ErrorKind::InvalidOperation, reason.to_string())
}

struct JsonWriter {
    out: String,
    indent: Option<String>,
    comma: String,
    colon: String,
    ensure_ascii: bool,
}

impl JsonWriter {
    fn value(&mut self, value: &Value, depth: usize) {
        match value {
            Value::Array(items) => self.items("[]", items.iter().map(|item| (None, item)), depth),
            Value::Object(map) => {
                self.items("{}", map.iter().map(|(key, item)| (Some(key.as_str()), item)), depth);
            }
            Value::String(string) => self.string(string),
            Value::Number(number) if number.is_f64() => {
                self.out.extend(number.as_f64().map(python_float))
            }
            _ => self.out += &value.to_string(),
        }
    }

    /// Writes an array or an object between the two characters of `brackets`. An array's items have
    /// no keys.
    fn items<'a>(
        &mut self,
        brackets: &str,
        items: impl ExactSizeIterator<Item = (Option<&'a str>, &'a Value)>,
        depth: usize,
    ) {
        let count = items.len();
        self.out += &brackets[..1];
        for (index, (key, item)) in items.enumerate() {
            self.new_line(depth + 1);
            if let Some(key) = key {
                self.string(key);
                self.out += &self.colon;
            }
            self.value(item, depth + 1);
            if index + 1 < count {
                self.out += &self.comma;
            } else {
                self.new_line(depth);
            }
        }
        self.out += &brackets[1..];
    }

    fn new_line(&mut self, depth: usize) {
        if let Some(indent) = &self.indent {
            self.out += "\n";
            self.out += &indent.repeat(depth);
        }
    }

    fn string(&mut self, string: &str) {
        for char in Value::from(string).to_string().chars() {
            if self.ensure_ascii && char > '~' {
                for unit in char.encode_utf16(&mut [0; 2]) {
                    self.out += &format!("\\u{unit:04x}");
                }
            } else {
                self.out.push(char);
            }
        }
    }
}

/// Formats a float as Python does. That differs from Rust only in that an exponent has a sign and
/// at least two digits.
pub(super) fn python_float(number: f64) -> String {
    let text = format!("{number:?}");
    match text.split_once('e').map(|(digits, exponent)| (digits, exponent.parse::<i32>())) {
        Some((digits, Ok(exponent))) => format!("{digits}e{exponent:+03}"),
        _ => text,
    }
}
