//! What the arguments of `cp` and `mv` mean: which are prefixes, and where each one goes.

use std::collections::HashMap;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use hydra_client::Client;
use hydra_protocol::names::BadName;
use hydra_protocol::{FileName, Namespace, Status};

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
        jobs.push(
            Job::new(client, source, &destination)
                .await
                .with_context(|| format!("cannot {verb} {}", source.path))?,
        );
    }
    check_no_two_collide(&jobs)?;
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

fn check_no_two_collide(jobs: &[Job]) -> Result<()> {
    let mut sources = HashMap::new();
    for job in jobs {
        let Job::Name { from, to } = job else { continue };
        if let Some(other) = sources.insert(to, from) {
            bail!("{other} and {from} would both become {to}, so nothing was changed");
        }
    }
    Ok(())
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
