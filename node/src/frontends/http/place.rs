//! The file or folder that a URL names.

use axum::http::Uri;
use bytes::Bytes;
use hydra_protocol::names::long;
use hydra_protocol::{LongName, Namespace, Refusal, Status};
use percent_encoding::percent_decode_str;

#[derive(Clone)]
pub(super) struct Place {
    /// The root has no parts. A part inside a directory need not be UTF-8.
    pub parts: Vec<Bytes>,
    pub ends_with_slash: bool,
    /// The label of the version, if the URL names one.
    pub version: Option<u64>,
    /// Whether the version is a part of the path, so that relative links keep it by themselves.
    pub has_version_in_path: bool,
}

impl Place {
    /// Reads the path that follows `route`.
    pub fn under(route: &str, uri: &Uri, version: Option<u64>) -> Self {
        Self::at(uri.path().strip_prefix(route).unwrap_or_default(), version)
    }

    /// Reads a path of the form `<route>/<version>/<name>`.
    pub fn with_version_under(route: &str, uri: &Uri) -> Result<Self, Refusal> {
        let rest = uri.path().strip_prefix(route).unwrap_or_default().trim_start_matches('/');
        let (version, path) = rest.split_once('/').unwrap_or((rest, ""));
        let version = version.parse().map_err(|_| {
            Status::BadRequest
                .because(format_args!("the path must be {route}/<version>/<name>; see \"hydra log\""))
        })?;
        Ok(Self { has_version_in_path: true, ..Self::at(path, Some(version)) })
    }

    fn at(path: &str, version: Option<u64>) -> Self {
        let mut parts = long::split(&percent_decode_str(path).collect::<Vec<_>>());
        // rclone puts "./" before a name that holds a colon. It would drop every link of a page at such a URL and
        // report nothing, so there the dot stays an error.
        parts.retain(|part| part != "." || path.ends_with('/'));
        Self { parts, ends_with_slash: path.ends_with('/'), version, has_version_in_path: false }
    }

    /// The last part. It is empty for the root.
    pub fn base(&self) -> &[u8] {
        self.parts.last().map_or(&[], |part| part)
    }

    pub fn name(&self) -> Result<LongName, Refusal> {
        Ok(LongName::from_parts(self.parts.clone())?)
    }

    /// The place as a prefix, if published names could begin with it.
    pub fn prefix(&self) -> Option<Namespace> {
        format!("/{}", str::from_utf8(&self.parts.join(&b'/')).ok()?).parse().ok()
    }
}
