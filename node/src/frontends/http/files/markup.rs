//! The HTML of an index page.
//!
//! Tools take a link for an entry of the folder, so the only other link is `../`, which most of them skip.

use std::fmt::Write;
use std::sync::LazyLock;

use axum::http::{HeaderName, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use hydra_ndn::security::sha256;
use hydra_protocol::names::long;
use hydra_protocol::{ByteSize, Refusal};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::asker::{Asker, Walker};
use crate::frontends::http::folder::{Folder, Leads, Row};

const STYLE: &str = include_str!("page.css");
/// Tools name a copy after the link's text, so `year=2020` and its like are left as they are.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'=')
    .remove(b'+')
    .remove(b',')
    .remove(b'@')
    .remove(b'!')
    .remove(b'$')
    .remove(b'(')
    .remove(b')');

pub(super) fn headers() -> [(HeaderName, &'static str); 2] {
    static POLICY: LazyLock<String> = LazyLock::new(|| {
        let style = BASE64_STANDARD.encode(sha256(STYLE.as_bytes()));
        format!(
            "default-src 'none'; style-src 'sha256-{style}'; base-uri 'none'; form-action 'none'; \
             frame-ancestors 'none'"
        )
    });
    [(header::CONTENT_TYPE, "text/html; charset=utf-8"), (header::CONTENT_SECURITY_POLICY, &POLICY)]
}

pub(super) struct Markup {
    walker: Option<Walker>,
    /// What every link into the version ends with. It may be empty.
    query: String,
}

impl Markup {
    pub fn new(folder: &Folder, asker: Asker) -> Self {
        let version = folder.place.version.filter(|_| !folder.place.has_version_in_path);
        Self {
            walker: asker.walker,
            query: version.map(|label| format!("?version={label}")).unwrap_or_default(),
        }
    }

    pub fn head(&self, folder: &Folder) -> String {
        let place = &folder.place;
        let path: String = place.parts.iter().map(|part| text(part) + "/").collect();
        let version = folder.directory().map(|directory| directory.version.manifest.version);
        let version = version.map(|label| format!("<p>Version {label}</p>\n")).unwrap_or_default();
        // The folder above a published directory is a prefix, which has no versions.
        let parent = match (folder.is_inside_directory(), place.parts.is_empty() || place.has_version_in_path)
        {
            (true, _) => Some(self.query.as_str()),
            (false, is_top) => (!is_top).then_some(""),
        };
        // If its first URL has no slash at the end, wget would follow this link in spite of `-np`.
        let parent = parent.filter(|_| self.walker.is_none());
        let parent =
            parent.map(|query| format!("<tr><td><a href=\"../{query}\">../</a></td><td></td></tr>\n"));
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>Index of /{path}</title>\n<style>{STYLE}</style>\n</head>\n<body>\n\
             <h1>Index of /{path}</h1>\n{version}<table>\n<tr><th>Name</th><th>Size</th></tr>\n{}",
            parent.unwrap_or_default()
        )
    }

    pub fn rows(&self, rows: &[Row]) -> String {
        let mut html = String::new();
        for row in rows {
            let (name, query) = (text(&row.name), &self.query);
            let link =
                |slash| format!("<a href=\"{}{slash}{query}\">{name}{slash}</a>", self.href(&row.name));
            let (mut cell, problem) = match &row.leads {
                Leads::ToFile => (link(""), None),
                Leads::ToFolder => (link("/"), None),
                Leads::Back => (name.clone(), Some("it leads back to a folder above")),
                Leads::Nowhere(reason) => (name.clone(), Some(reason.as_str())),
            };
            // The reason for a broken link names its target already.
            if let Some(target) = row.link_target().filter(|_| !matches!(row.leads, Leads::Nowhere(_))) {
                let _ = write!(cell, " <small>→ <bdi>{}</bdi></small>", text(target));
            }
            if let Some(problem) = problem {
                let _ = write!(cell, " <small>({})</small>", escape(problem));
            }
            let size = row.size.map(|bytes| ByteSize(bytes).to_string()).unwrap_or_default();
            let _ = writeln!(html, "<tr><td>{cell}</td><td>{size}</td></tr>");
        }
        html
    }

    fn href(&self, name: &[u8]) -> String {
        match str::from_utf8(name) {
            Ok(name) if self.walker == Some(Walker::Fsspec) => href_for_fsspec(name),
            _ => percent_encode(name, ESCAPED).to_string(),
        }
    }
}

/// fsspec does not decode a link, so a name is right only where it is not encoded. The result is still a link that
/// any reader of HTML resolves to the name.
fn href_for_fsspec(name: &str) -> String {
    let is_scheme = |text: &str| {
        text.starts_with(|c: char| c.is_ascii_alphabetic())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
    };
    let mut href = String::new();
    for (at, c) in name.char_indices() {
        let is_plain = match c {
            // fsspec leaves out a relative link that begins with "http".
            'h' if at == 0 => !name.starts_with("http"),
            ':' => !is_scheme(&href),
            _ if c.is_whitespace() => c == ' ' && at > 0 && at + 1 < name.len(),
            _ => !c.is_control() && !"\"#%&'<>?\\".contains(c),
        };
        match is_plain {
            true => href.push(c),
            false => {
                href.extend(c.encode_utf8(&mut [0; 4]).bytes().map(percent_encoding::percent_encode_byte))
            }
        }
    }
    href
}

pub(super) fn foot(count: usize) -> String {
    let noun = if count == 1 { "entry" } else { "entries" };
    format!("</table>\n<p>{count} {noun}</p>\n</body>\n</html>\n")
}

/// The end of a page that lacks entries. A tool that follows its link gets an error.
pub(super) fn broken_foot(cause: &Refusal) -> String {
    format!(
        "</table>\n<p role=\"alert\"><a href=\"?listing-is-incomplete\">This listing is incomplete</a>: {}</p>\n\
         </body>\n</html>\n",
        escape(&cause.reason)
    )
}

fn text(name: &Bytes) -> String {
    escape(&long::display(std::slice::from_ref(name)))
}

/// Makes text safe in an element and in an attribute.
pub(super) fn escape(text: &str) -> String {
    let mut html = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            // fsspec takes a URL anywhere on a page for a link, and finds none without its colon.
            '&' | '<' | '>' | '"' | '\'' | ':' => drop(write!(html, "&#{};", u32::from(c))),
            _ => html.push(c),
        }
    }
    html
}

#[cfg(test)]
mod tests {
    use super::href_for_fsspec;

    #[test]
    fn link_for_fsspec_is_encoded_only_where_it_would_be_misread() {
        for plain in ["sea surface.nc", "température", "wrfout_d01_00:00:00", "year=2020", "a[1]*", "html"] {
            assert_eq!(href_for_fsspec(plain), plain);
        }
        for (name, href) in [
            ("httpd.conf", "%68ttpd.conf"),
            ("javascript:alert(1)", "javascript%3Aalert(1)"),
            (" a ", "%20a%20"),
            ("a\n\u{a0}", "a%0A%C2%A0"),
            ("\"#%&'<>?\\", "%22%23%25%26%27%3C%3E%3F%5C"),
        ] {
            assert_eq!(href_for_fsspec(name), href);
        }
    }
}
