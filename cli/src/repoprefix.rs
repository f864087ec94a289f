//! The two meanings of `-r`.
//!
//! Release 0.1.0 took `-r PREFIX` in every command, as the short form of `--repoprefix`. Some commands now take `-r` for
//! "recursive". A command line gets the old meaning only if it makes no sense with the new one.

use std::ffi::OsString;

/// Writes `-r PREFIX` as `--repoprefix PREFIX`, if `is_valid` accepts the arguments only in that form.
pub fn spell_out(arguments: Vec<OsString>, is_valid: impl Fn(&[OsString]) -> bool) -> Vec<OsString> {
    let options = arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len());
    let long_form = |(place, argument): (usize, &OsString)| {
        match argument.to_str().and_then(|text| text.strip_prefix("-r")).filter(|_| place < options) {
            // That is a habit from `rm`, and not a federation called `f`.
            None | Some("f") => argument.clone(),
            Some("") => "--repoprefix".into(),
            Some(value) => format!("--repoprefix={}", value.strip_prefix('=').unwrap_or(value)).into(),
        }
    };
    let spelt_out: Vec<_> = arguments.iter().enumerate().map(long_form).collect();
    if spelt_out != arguments && !is_valid(&arguments) && is_valid(&spelt_out) {
        spelt_out
    } else {
        arguments
    }
}
