//! `hydra enroll` and `hydra whoami`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use hydra_client::config::{decode_text, user_config_dir};
use hydra_client::noc::{self, Noc, PinOutcome, Root};
use hydra_client::{Client, DataPath, Settings, discovery};
use hydra_ndn::security::SigningKey;
use hydra_ndn::time::UnixTime;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::identity::{Identity, load_certificate, save_certificate};
use hydra_protocol::invitation::{BadInvitation, Invitation, SCHEME};
use hydra_protocol::trust::{Trust, When};
use hydra_protocol::{Email, Names};
use serde_json::json;

use crate::connect::ConnectArgs;
use crate::output::{Output, list};

#[derive(clap::Args)]
#[command(after_help = "\
The key is made here and never leaves this machine. The settings are written to --config, or to
~/.config/hydra/client.yaml, with the key and the trust anchor beside them.

Examples:
  hydra enroll invitation.txt
  hydra enroll                          asks for the invitation
  hydra enroll --email you@example.edu  again, by a mailed PIN, with the settings that you have")]
pub struct EnrollArgs {
    /// The file that holds the invitation [default: read it from standard input]
    #[arg(value_name = "FILE")]
    invitation: Option<PathBuf>,
    /// Enrol without an invitation, in the federation of the existing settings
    #[arg(long, value_name = "EMAIL", conflicts_with = "invitation")]
    email: Option<Email>,
    /// Replace settings that are for another federation or another user
    #[arg(long)]
    force: bool,
}

pub async fn enroll(args: EnrollArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let path = connect.named_config().unwrap_or_else(|| user_config_dir().join("client.yaml"));
    let (invitation, root) = match args.email {
        Some(email) => invitation_from_settings(&path, email)?,
        None => read_invitation(args.invitation.as_deref()).await.map(|given| {
            let root = Root::Fingerprint(given.fingerprint);
            (given, root)
        })?,
    };
    let Invitation { prefix, faces, email, token, .. } = invitation;
    let email = email.context("this invitation is for a site's nodes; give it to them as \"join\"")?;
    let faces = connect.face().map_or(faces, |face| vec![face]);
    let to_dial = match faces.is_empty() {
        true => (discovery::find(&prefix, &root).await)
            .context("cannot enrol: the invitation names no face; give one with --face")?,
        false => faces.clone(),
    };
    let noc = Noc::reach(&noc::dialer(to_dial), &prefix, &root).await.context("cannot enrol")?;

    // Check that the folder can be written before enrolling, or a failure would use up the one-time code.
    let folder = atomic_file::folder_of(&path);
    let kept = settings_to_keep(&path, noc.trust(), &email, args.force)?;
    let probe = atomic_file::make_folder(folder).and_then(|()| tempfile::tempfile_in(folder));
    probe.with_context(|| format!("cannot write to {}", folder.display()))?;

    let key = SigningKey::generate();
    let identity = match token {
        Some(code) => noc.enrol(&prefix.user(&email), key, &code).await.context("cannot enrol")?,
        None => by_mail(&noc, &email, key).await.context("cannot enrol")?,
    };
    match kept.as_ref().and_then(|settings| settings.identity.as_ref()) {
        Some(existing) => identity.save(existing)?,
        None => {
            identity.save(&folder.join("identity"))?;
            save_certificate(&folder.join("anchor.cert"), noc.trust().anchor())?;
            let (anchor, identity) = ("anchor.cert".into(), Some("identity".into()));
            let fresh = Settings {
                prefix,
                faces,
                anchor,
                identity,
                data_path: DataPath::default(),
                routable_prefix: None,
            };
            let settings = match kept {
                Some(kept) => Settings { anchor: fresh.anchor, identity: fresh.identity, ..kept },
                None => fresh,
            };
            atomic_file::write(&path, serde_yaml::to_string(&settings)?, Readers::All)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    eprintln!("Enrolled; the settings are in {}", path.display());
    describe(&identity, noc.trust().names(), Some(noc.trust()), output)
}

pub async fn whoami(connect: &ConnectArgs, output: Output) -> Result<()> {
    let settings = connect.settings()?;
    let folder =
        settings.identity.as_deref().context("the settings name no identity; run \"hydra enroll\"")?;
    match Client::connect(&settings).await {
        Ok(client) => describe(&client.identity()?, &settings.prefix, Some(&client.trust()), output),
        Err(cause) => {
            let identity = Identity::load(folder)?;
            eprintln!("warning: your rights are unknown: {cause}");
            describe(&identity, &settings.prefix, None, output)
        }
    }
}

fn describe(identity: &Identity, names: &Names, trust: Option<&Trust>, output: Output) -> Result<()> {
    let (certificate, now) = (identity.certificate(), When::Now(UnixTime::now()));
    let known_rights = trust.map(|trust| {
        let me = trust.principal(certificate, now)?;
        Ok::<_, hydra_protocol::Refusal>((trust.namespaces(&me, now), trust.is_admin(&me, now)))
    });
    let (namespaces, admin) = known_rights.clone().and_then(Result::ok).unzip();
    let problem = known_rights.and_then(Result::err).map(|refusal| refusal.reason);
    let (who, expires) = (names.label(&certificate.identity()), certificate.validity().not_after.to_string());
    let rights = match (&namespaces, &problem) {
        (Some(namespaces), _) => list(namespaces),
        (_, Some(problem)) => format!("none: {problem}; run \"hydra enroll\""),
        _ => "unknown".into(),
    };
    output.result(
        &json!({
            "user": who, "identity": certificate.identity(), "certificate": certificate.name(),
            "namespaces": namespaces, "admin": admin, "expires": expires, "problem": problem,
        }),
        format_args!(
            "user         {who}{}\nnamespaces   {rights}\ncertificate  {}\nexpires      {expires}",
            if admin == Some(true) { " (admin)" } else { "" },
            certificate.name(),
        ),
    )
}

/// Turns the existing settings into an invitation that has no code.
fn invitation_from_settings(path: &Path, email: Email) -> Result<(Invitation, Root)> {
    let Settings { prefix, faces, anchor, .. } =
        Settings::load(path).context("--email needs the settings of a federation")?;
    let anchor = load_certificate(&anchor)?;
    let (fingerprint, email) = (anchor.fingerprint(), Some(email));
    Ok((Invitation { prefix, fingerprint, faces, site: None, email, token: None }, Root::Anchor(anchor)))
}

/// Returns the settings at `path`, if they are for this federation and for no other user. Unless `force` is set, it
/// fails if enrolling would overwrite anyone else's files.
fn settings_to_keep(path: &Path, trust: &Trust, email: &Email, force: bool) -> Result<Option<Settings>> {
    let is_ours = |settings: &Settings| {
        let anchor = load_certificate(&settings.anchor).ok();
        let identity = settings.identity.as_deref().and_then(|folder| Identity::load(folder).ok());
        anchor.is_some_and(|anchor| trust.policy().anchors.contains(&anchor))
            && identity.is_none_or(|identity| identity.certificate().identity() == trust.names().user(email))
    };
    let kept = Settings::load(path).ok().filter(is_ours);
    let beside = atomic_file::folder_of(path);
    let in_the_way = match &kept {
        Some(settings) => {
            settings.identity.is_none().then(|| beside.join("identity")).filter(|found| found.exists())
        }
        None => [path.into(), beside.join("identity"), beside.join("anchor.cert")]
            .into_iter()
            .find(|found| found.exists()),
    };
    match in_the_way.filter(|_| !force) {
        Some(found) => bail!(
            "{} is for another federation or user; name a file in another folder with --config, or add --force",
            found.display()
        ),
        None => Ok(kept),
    }
}

async fn by_mail(noc: &Noc, email: &Email, key: SigningKey) -> Result<Identity> {
    let mut waiting = noc.mail_pin(email, key).await?;
    eprintln!("A PIN was mailed to {email}.");
    loop {
        let pin = ask("PIN: ").await?.context("no PIN was given")?;
        if pin.trim().is_empty() {
            continue;
        }
        match waiting.answer(pin.trim()).await? {
            PinOutcome::Enrolled(identity) => return Ok(identity),
            PinOutcome::Wrong(again) => waiting = *again,
        }
        eprintln!("That PIN is wrong.");
    }
}

async fn read_invitation(file: Option<&Path>) -> Result<Invitation> {
    if let Some(path) = file.filter(|path| *path != Path::new("-")) {
        ensure!(
            !path.to_string_lossy().contains(SCHEME),
            "an invitation on the command line can be seen by others; put it in a file, or run \"hydra enroll\" and paste it"
        );
        let read = || anyhow::Ok(decode_text(&std::fs::read(path)?).map_err(anyhow::Error::msg)?.parse()?);
        return read().with_context(|| format!("cannot use {}", path.display()));
    }
    // A mail program may have broken the invitation into lines. Stop reading as soon as it is whole, because the PIN
    // may follow on the same input.
    let mut text = ask("Paste the invitation: ").await?.unwrap_or_default();
    while text.parse::<Invitation>() == Err(BadInvitation::Damaged)
        && let Some(more) = ask("").await?.filter(|line| !line.trim().is_empty())
    {
        text += &more;
    }
    Ok(text.parse()?)
}

/// A line of standard input, or `None` at its end.
async fn ask(prompt: &str) -> Result<Option<String>> {
    if std::io::stdin().is_terminal() {
        eprint!("{prompt}");
    }
    Ok(tokio::task::spawn_blocking(|| std::io::stdin().lines().next().transpose()).await??)
}
