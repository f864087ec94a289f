//! Reading YAML files in any of the encodings that editors save.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

/// What is wrong with a configuration file.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct ConfigError {
    /// The file or environment variable that has the problem.
    pub path: PathBuf,
    /// The problem, with the field and the line number if they are known.
    pub problem: String,
}

/// Reads a YAML file in UTF-8 or UTF-16, with each `${NAME}` replaced by that environment variable.
pub fn load_yaml<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let load = || {
        let text = decode_text(&std::fs::read(path).map_err(|cause| cause.to_string())?)?;
        serde_yaml::from_str(&expand(&text, |name| std::env::var(name).ok())?)
            .map_err(|cause| cause.to_string())
    };
    load().map_err(|problem| ConfigError { path: path.into(), problem })
}

/// Resolves `path`, which was read from the file `config`, against that file's folder. A leading `~/` means
/// the home folder.
pub fn resolve_path(config: &Path, path: &mut PathBuf) {
    *path = match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => config.parent().unwrap_or(Path::new("")).join(&path),
    };
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, by YAML's rule for telling them apart.
pub fn decode_text(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| odd.is_empty()).ok_or("it is not valid UTF-16".to_owned())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|cause| {
            let line =
                1 + bytes[..cause.utf8_error().valid_up_to()].iter().filter(|byte| **byte == b'\n').count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// Replaces each `${NAME}` outside comments. It works line by line, so that the parser's line numbers stay
/// correct.
fn expand(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::with_capacity(text.len());
    for (line, number) in text.split_inclusive('\n').zip(1..) {
        let comment_at =
            if line.trim_start().starts_with('#') { 0 } else { line.find(" #").unwrap_or(line.len()) };
        let (mut rest, comment) = line.split_at(comment_at);
        while let Some((before, (name, after))) =
            rest.split_once("${").and_then(|(a, b)| Some((a, b.split_once('}')?)))
        {
            let value = variable(name).filter(|value| !value.contains(['\n', '\r']));
            expanded += before;
            expanded += &value
                .ok_or(format!("line {number}: the environment variable {name} is not set to one line"))?;
            rest = after;
        }
        expanded.extend([rest, comment]);
    }
    Ok(expanded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_marked_encoding_gives_the_same_text() {
        let text = "name: é\r\n";
        let marked = format!("\u{feff}{text}");
        let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), marked.as_bytes(), &little, &big, &little[2..], &big[2..]] {
            assert_eq!(decode_text(bytes).unwrap(), text);
        }
        assert_eq!(
            decode_text(b"a: 1\nb: \xe9\n").unwrap_err(),
            "line 2 is not UTF-8; save the file as UTF-8"
        );
    }

    #[test]
    fn variables_expand_outside_comments() {
        let variable = |name: &str| (name == "POD").then(|| "main-0".to_owned());
        assert_eq!(
            expand("# ${NO}\nname: ${POD}.a # ${NO}\n", variable).unwrap(),
            "# ${NO}\nname: main-0.a # ${NO}\n"
        );
        assert!(
            expand("a: 1\nb: ${NO}\n", variable)
                .unwrap_err()
                .starts_with("line 2: the environment variable NO")
        );
    }
}
