//! Reading the names and types of fields from JSON.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::Surface;

/// The fields whose value is one of a fixed set of words, which scripts may depend on.
const WORDS: [&str; 7] = ["change", "check", "event", "kind", "outcome", "state", "status"];

/// Describes each object in `value` under `source` and its path, with those of one array taken together.
pub fn describe(surface: &mut Surface, source: &str, value: &Value) {
    surface.add(source, format!("is {}", type_of(value)));
    describe_together(surface, source, "", &[value]);
}

fn describe_together(surface: &mut Surface, source: &str, path: &str, values: &[&Value]) {
    let items: Vec<_> = values.iter().filter_map(|value| value.as_array()).flatten().collect();
    if !items.is_empty() {
        describe_together(surface, source, &format!("{path}[]"), &items);
    }
    let mut fields: BTreeMap<&str, Vec<&Value>> = BTreeMap::new();
    for (name, value) in values.iter().filter_map(|value| value.as_object()).flatten() {
        fields.entry(name).or_default().push(value);
    }
    let subject = format!("{source} {path}");
    for (name, values) in fields {
        surface.add(&subject, format!("{name}: {}", types_of(values.iter().copied())));
        for word in values.iter().filter_map(|value| value.as_str()).filter(|_| WORDS.contains(&name)) {
            surface.add(&subject, format!("{name} = {word}"));
        }
        let items: Vec<_> = values.iter().filter_map(|value| value.as_array()).flatten().collect();
        if !items.is_empty() {
            surface.add(&subject, format!("{name}[]: {}", types_of(items.into_iter())));
        }
        describe_together(surface, source, &format!("{path}.{name}"), &values);
    }
}

fn types_of<'a>(values: impl Iterator<Item = &'a Value>) -> String {
    Vec::from_iter(values.map(type_of).collect::<BTreeSet<_>>()).join(" or ")
}

fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "float",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}
