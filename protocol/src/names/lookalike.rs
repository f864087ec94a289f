//! Names that a person takes for the same, although their bytes differ.
//!
//! Hydra compares names byte by byte. These functions only help to explain why a name was not found.

use unicode_normalization::UnicodeNormalization;

/// How two names that look alike differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Difference {
    /// They show the same letters, but encode accents differently. macOS often stores a letter and its accent apart.
    Normalisation,
    /// They differ in upper and lower case.
    Case,
}

/// How `typed` differs from `stored`, or `None` if they are equal or do not look alike.
pub fn difference(typed: &str, stored: &str) -> Option<Difference> {
    let folded = |text: &str| text.nfd().flat_map(char::to_lowercase).collect::<String>();
    if typed == stored {
        None
    } else if typed.nfd().eq(stored.nfd()) {
        Some(Difference::Normalisation)
    } else {
        (folded(typed) == folded(stored)).then_some(Difference::Case)
    }
}

/// The usual encodings of `text`, each once: as it is, composed (NFC) and decomposed (NFD).
pub fn encodings(text: &str) -> Vec<String> {
    let mut forms = vec![text.to_owned()];
    for form in [text.nfc().collect::<String>(), text.nfd().collect()] {
        if !forms.contains(&form) {
            forms.push(form);
        }
    }
    forms
}

impl Difference {
    /// A clause for an error message, which names the cause and says what to type to get `stored`.
    pub fn hint(self, stored: &str) -> String {
        let shown = stored.replace(char::is_control, "\u{fffd}");
        match self {
            Self::Case => format!("upper and lower case matter, so type {shown}"),
            Self::Normalisation => format!(
                "{shown} looks the same, but its accents are in another Unicode normalisation (NFC or NFD); \
                 copy that name, or type {} in a shell",
                shell_escaped(stored)
            ),
        }
    }
}

/// Spells out the bytes, because a terminal may normalise the name again when it is copied.
fn shell_escaped(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'\'' | b'\\' => format!("\\{}", char::from(byte)),
        b' '..=b'~' => char::from(byte).into(),
        _ => format!("\\x{byte:02x}"),
    };
    format!("$'{}'", text.bytes().map(escape).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_that_look_alike_have_a_difference() {
        assert_eq!(difference("caf\u{e9}", "cafe\u{301}"), Some(Difference::Normalisation));
        assert_eq!(difference("CAF\u{c9}", "cafe\u{301}"), Some(Difference::Case));
        assert_eq!(difference("cafe", "caf\u{e9}"), None);
        assert_eq!(difference("cafe", "cafe"), None);
    }

    #[test]
    fn hint_spells_out_the_stored_bytes() {
        assert!(Difference::Normalisation.hint("/l'e\u{301}").contains(r"$'/l\'e\xcc\x81'"));
    }
}
