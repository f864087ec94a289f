//! Finding the path that was probably meant, when a path differs from it only in letter case or in Unicode
//! normalisation.

use bytes::Bytes;

use super::{Cursor, Member, Stream, Unresolved};
use crate::names::lookalike::{Difference, difference, encodings};

impl Member {
    /// For a `path` that does not exist below this directory, returns one that does and that looks alike. In each
    /// folder on the way, at most `max_entries` entries are searched for a difference of case.
    pub async fn lookalike<S: Stream>(
        &self,
        stream: &S,
        path: &[Bytes],
        max_entries: usize,
    ) -> Result<Option<(String, Difference)>, S::Error> {
        let (mut folder, mut meant) = (self.clone(), Vec::new());
        for (len, typed) in (1..).zip(path) {
            let Some(name) = folder.name_like(stream, typed, max_entries).await? else { return Ok(None) };
            meant.push(name);
            match self.resolve(stream, &meant, len < path.len()).await? {
                Ok(resolved) => folder = resolved.found.member,
                Err(Unresolved::Missing | Unresolved::Link(_)) => return Ok(None),
            }
        }
        let [typed, meant] = [path, &meant].map(|parts| String::from_utf8(parts.join(&b'/')).ok());
        Ok(typed.zip(meant).and_then(|(typed, meant)| difference(&typed, &meant).map(|how| (meant, how))))
    }

    /// The name of the entry that is `typed`, or else looks like it.
    async fn name_like<S: Stream>(
        &self,
        stream: &S,
        typed: &[u8],
        max_entries: usize,
    ) -> Result<Option<Bytes>, S::Error> {
        let Ok(typed) = str::from_utf8(typed) else { return Ok(None) };
        for form in encodings(typed).into_iter().map(Bytes::from) {
            if self.entry(stream, &form).await?.is_some() {
                return Ok(Some(form));
            }
        }
        // Digits and punctuation have no case, so only the names that begin with the same ones are searched.
        let caseless =
            typed.bytes().take_while(|byte| byte.is_ascii() && !byte.is_ascii_alphabetic()).count();
        if caseless == typed.len() {
            return Ok(None);
        }
        let start = &typed.as_bytes()[..caseless];
        let mut entries = Cursor::entries(self, Bytes::copy_from_slice(start));
        for _ in 0..max_entries {
            let entry = entries.next(stream).await?.filter(|entry| entry.item.name.starts_with(start));
            let Some(name) = entry.map(|entry| entry.item.name) else { break };
            let looks_alike = match typed.is_ascii() && name.is_ascii() {
                true => typed.as_bytes().eq_ignore_ascii_case(&name),
                false => str::from_utf8(&name).is_ok_and(|stored| difference(typed, stored).is_some()),
            };
            if looks_alike {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }
}
