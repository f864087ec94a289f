//! Putting JSON objects together.

use serde_json::Value;

/// Removes every null, so that the builders can write `None` for a field that should be absent.
pub(super) fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(k, v)| (k, without_nulls(v)))
            .collect(),
        Value::Array(items) => items.into_iter().filter(|item| !item.is_null()).map(without_nulls).collect(),
        other => other,
    }
}

/// Merges `over` into `under`, at every depth. Where both have a value, that of `over` wins unless it is null.
pub(super) fn overlay(mut under: Value, over: Value) -> Value {
    match (&mut under, over) {
        (Value::Object(fields), Value::Object(over)) => {
            for (key, value) in over {
                let old = fields.remove(&key).unwrap_or_default();
                fields.insert(key, overlay(old, value));
            }
            under
        }
        (_, Value::Null) => under,
        (_, over) => over,
    }
}
