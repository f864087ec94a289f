//! Reading fields from a JSON schema: the CRD's, or that of the chart's values.

use serde_json::Value;

use super::Surface;

/// Describes the field at `path`, and every field in it.
pub fn describe(surface: &mut Surface, path: &str, schema: &Value) {
    for (keyword, value) in schema.as_object().unwrap() {
        let items = || value.as_array().unwrap().iter();
        match keyword.as_str() {
            "description" | "title" | "$schema" => {}
            // Kubernetes defines an affinity, and it would be most of the record.
            "properties" if path.ends_with(".affinity") => {}
            "properties" => {
                for (name, field) in value.as_object().unwrap() {
                    describe(surface, &format!("{path}.{name}"), field);
                }
            }
            "items" => describe(surface, &format!("{path}[]"), value),
            "additionalProperties" if value.is_object() => describe(surface, &format!("{path}.*"), value),
            "required" => items().for_each(|name| surface.add(path, format!("must have {}", plain(name)))),
            "enum" => {
                surface.add(path, "must be one of a list");
                items().for_each(|choice| surface.add(path, format!("takes {}", plain(choice))));
            }
            "x-kubernetes-validations" => {
                items().for_each(|check| surface.add(path, format!("must pass {}", plain(&check["rule"]))));
            }
            "default" => describe_values(surface, path, "default", value),
            "type" | "nullable" | "x-kubernetes-int-or-string" | "x-kubernetes-preserve-unknown-fields" => {
                surface.add(path, format!("{keyword} {}", plain(value)));
            }
            // Every other keyword narrows what is accepted.
            _ => surface.add(path, format!("must keep to {keyword} {}", plain(value))),
        }
    }
}

/// States each plain value in `value` by its path, so that an object may gain fields.
pub fn describe_values(surface: &mut Surface, subject: &str, path: &str, value: &Value) {
    leaves(path, value).iter().for_each(|leaf| surface.add(subject, leaf));
}

/// Each plain value in `value`, as `path = value`. An empty object has none.
pub fn leaves(path: &str, value: &Value) -> Vec<String> {
    match value {
        Value::Object(fields) => {
            let dot = if path.is_empty() { "" } else { "." };
            fields.iter().flat_map(|(name, field)| leaves(&format!("{path}{dot}{name}"), field)).collect()
        }
        Value::Array(items) if !items.is_empty() => {
            items.iter().flat_map(|item| leaves(&format!("{path}[]"), item)).collect()
        }
        _ => vec![format!("{path} = {value}")],
    }
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}
