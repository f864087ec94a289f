//! Whether a request for a folder wants the index page or the JSON.
//!
//! Release 0.1.0 gave JSON to every request, and most scripts send `Accept: */*`. The tools that walk index pages send
//! the same, so only their `User-Agent` tells them apart.

use axum::http::{HeaderMap, header};

/// The request headers that the answer for a folder depends on.
pub(super) const VARY: &str = "Accept, User-Agent, Referer";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Page,
    Json,
}

/// A program that walks index pages without asking for HTML.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Walker {
    Wget,
    /// It goes by the name of its HTTP library, aiohttp.
    Fsspec,
    Other,
}

#[derive(Clone, Copy)]
pub(super) struct Asker {
    /// The format that `Accept` names. A wildcard names none.
    pub named: Option<Format>,
    pub walker: Option<Walker>,
    /// Whether the request follows a link, as all but the first of a walk do.
    follows_link: bool,
}

impl Asker {
    pub fn of(request: &HeaderMap) -> Self {
        let agent = request.get(header::USER_AGENT).and_then(|agent| agent.to_str().ok());
        let agent = agent.unwrap_or_default().to_ascii_lowercase();
        let is = |product| agent.split(' ').any(|word| word.split('/').next() == Some(product));
        let walkers = [
            ("wget", Walker::Wget),
            ("aiohttp", Walker::Fsspec),
            ("rclone", Walker::Other),
            ("lftp", Walker::Other),
        ];
        let walker = walkers.into_iter().find_map(|(product, walker)| is(product).then_some(walker));
        let (html, json) = (quality(request, "text/html"), quality(request, "application/json"));
        // Java's standard library names HTML whatever the program wants.
        let named = match html > json && !is("java") {
            true => Some(Format::Page),
            false => (json > 0.0).then_some(Format::Json),
        };
        Self { named, walker, follows_link: request.contains_key(header::REFERER) }
    }

    /// Whether this may be a script that reads the JSON, or just as well the start of `wget -r`.
    pub fn may_want_either(self) -> bool {
        self.named.is_none() && self.walker == Some(Walker::Wget) && !self.follows_link
    }

    pub fn format(self) -> Format {
        self.named.unwrap_or(if self.walker.is_some() { Format::Page } else { Format::Json })
    }
}

/// The weight that `Accept` gives to exactly this media type, or 0.
fn quality(request: &HeaderMap, media_type: &str) -> f32 {
    let lines = request.get_all(header::ACCEPT).iter().filter_map(|line| line.to_str().ok());
    let weight = |choice: &str| {
        let mut fields = choice.split(';').map(str::trim);
        fields.next().filter(|named| named.eq_ignore_ascii_case(media_type))?;
        let stated = fields.find_map(|field| field.strip_prefix(['q', 'Q'])?.strip_prefix('='));
        stated.map_or(Some(1.0), |number| number.parse().ok())
    };
    lines.flat_map(|line| line.split(',')).find_map(weight).unwrap_or(0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accept_decides_and_otherwise_only_walkers_get_the_page() {
        for (accept, agent, expected) in [
            ("*/*", "curl/7.88.1", Format::Json),
            ("*/*", "python-requests/2.32.3", Format::Json),
            ("*/*", "Mozilla/5.0 (X11; Linux x86_64)", Format::Json),
            ("application/json, text/plain, */*", "axios/1.7.2", Format::Json),
            ("text/html, image/gif, image/jpeg, */*; q=.2", "Java/17.0.2", Format::Json),
            ("text/html;q=0.5, application/json", "", Format::Json),
            ("text/html;q=0", "", Format::Json),
            ("application/json", "Wget/1.21.3", Format::Json),
            ("*/*", "Wget/1.21.3", Format::Page),
            ("*/*", "Python/3.11 aiohttp/3.14.5", Format::Page),
            ("", "rclone/v1.60.1", Format::Page),
            ("text/html,application/xhtml+xml,*/*;q=0.8", "Mozilla/5.0", Format::Page),
            ("application/json; q=0.1, TEXT/HTML", "curl/7.88.1", Format::Page),
        ] {
            let headers = [(header::ACCEPT, accept), (header::USER_AGENT, agent)];
            let request = headers.into_iter().map(|(name, value)| (name, value.parse().unwrap())).collect();
            assert_eq!(Asker::of(&request).format(), expected, "{accept} from {agent}");
        }
    }
}
