//! What the arguments of `cp` and `mv` mean: which are prefixes, and where each one goes.

use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use hydra_client::{Client, is_index};
use hydra_protocol::names::BadName;
use hydra_protocol::{FileName, Namespace, Status};

use crate::target::is_not_found;
use crate::usage_error::WrongUsage;

/// A name or a prefix as it was typed.
#[derive(Clone)]
pub struct Typed {
    path: Namespace,
    ends_with_slash: bool,
}

impl FromStr for Typed {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        Ok(Self { path: text.parse()?, ends_with_slash: text.ends_with('/') })
    }
}

/// What one `FROM` comes to.
pub enum Job {
    Name { from: FileName, to: FileName },
    Prefix { from: Namespace, to: Namespace },
}

/// One job for each source. `verb` is for the errors.
pub async fn plan(
    client: &Client,
    verb: &str,
    is_move: bool,
    sources: &[Typed],
    mut destination: Typed,
) -> Result<Vec<Job>> {
    destination.ends_with_slash |= sources.len() > 1 && is_only_a_prefix(client, &destination.path).await?;
    if sources.len() > 1 && !destination.ends_with_slash {
        bail!(WrongUsage::new(format_args!(
            "several names can only go into a prefix; write {}/",
            destination.path
        )));
    }
    let mut jobs = Vec::new();
    for source in sources {
        match Job::new(client, source, &destination).await {
            Err(missing)
                if is_move
                    && sources.len() > 1
                    && is_not_found(&missing)
                    && has_arrived(client, source, &destination).await? =>
            {
                eprintln!(
                    "note: {} is gone, and {} has its name; it counts as moved",
                    source.path, destination.path
                );
            }
            job => jobs.push(job.with_context(|| format!("cannot {verb} {}", source.path))?),
        }
    }
    jobs.sort_by_key(|job| matches!(job, Job::Name { to, .. } if is_index(to)));
    Ok(jobs)
}

impl Job {
    async fn new(client: &Client, source: &Typed, destination: &Typed) -> Result<Self> {
        let Ok(from) = source.path.as_str().parse::<FileName>() else {
            bail!(WrongUsage::new("it is the root or a reserved name; name what is under it"));
        };
        let inside = format!("{}/{}", destination.path, from.base());
        let (found, is_prefix) = match client.check_published(&from).await {
            Err(failure) if !failure.is_not_found() => return Err(failure.into()),
            found => (found, has_names_under(client, &from).await?),
        };
        if is_prefix && (source.ends_with_slash || found.is_err()) {
            // Whether the destination exists plays no part, so that a second run goes to the same place.
            let goes_inside = destination.ends_with_slash && !source.ends_with_slash;
            let to = if goes_inside { inside.parse()? } else { destination.path.clone() };
            let is_within = to.as_str().parse().is_ok_and(|to| source.path.contains(&to));
            ensure!(!is_within, "{to} is that prefix or lies inside it");
            return Ok(Self::Prefix { from: source.path.clone(), to });
        }
        if let Err(missing) = found {
            return Err(client.explain_missing(&from, missing, "end it with /").await.into());
        }
        if is_prefix {
            eprintln!(
                "note: {from} is also a prefix; the names under it are left out, and {from}/ means those"
            );
        }
        let goes_inside = destination.ends_with_slash || is_only_a_prefix(client, &destination.path).await?;
        let to = if goes_inside { &inside } else { destination.path.as_str() };
        Ok(Self::Name { to: to.parse().map_err(WrongUsage::new)?, from })
    }
}

/// Whether an earlier run of the same command may have moved `source` already.
async fn has_arrived(client: &Client, source: &Typed, destination: &Typed) -> Result<bool> {
    let base = source.path.as_str().rsplit('/').next().filter(|_| !source.ends_with_slash);
    let Ok(to) = format!("{}/{}", destination.path, base.unwrap_or_default()).parse() else {
        return Ok(false);
    };
    Ok(client.check_published(&to).await.is_ok() || has_names_under(client, &to).await?)
}

/// If the policy turns listings off, a name counts as no prefix.
async fn has_names_under(client: &Client, name: &FileName) -> Result<bool> {
    match client.is_prefix(name).await {
        Err(refusal) if refusal.status() == Some(Status::Unauthorized) => Ok(false),
        answer => Ok(answer?),
    }
}

async fn is_only_a_prefix(client: &Client, path: &Namespace) -> Result<bool> {
    let Ok(name) = path.as_str().parse() else { return Ok(false) };
    Ok(has_names_under(client, &name).await?
        && client.check_published(&name).await.is_err_and(|missing| missing.is_not_found()))
}
