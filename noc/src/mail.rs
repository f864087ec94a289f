//! Mailing PINs, always over TLS.

use std::fs;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, ensure};
use hydra_protocol::invitation::Token;
use hydra_protocol::{Email, Names};
use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{self, Certificate, TlsParameters};
use lettre::transport::smtp::extension::ClientId;
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};

use crate::config::{Smtp, Tls};
use crate::options::HELLO_VARIABLE;

const TIMEOUT: Duration = Duration::from_secs(60);

/// A PIN on its way to a user.
#[derive(Debug)]
pub(crate) struct PinMail {
    pub to: Email,
    pub federation: Names,
    pub pin: Token,
}

pub(crate) struct Mailer {
    smtp: Smtp,
    from: Mailbox,
    hello: ClientId,
    tls: TlsParameters,
}

impl Mailer {
    /// Checks all that can be checked without a connection.
    pub fn new(smtp: Smtp, hello: Option<&str>) -> anyhow::Result<Self> {
        let from: Mailbox =
            smtp.from.parse().with_context(|| format!("smtp.from: {:?} is not an address", smtp.from))?;
        let hello = match hello {
            Some(name) => greeting(name).context(HELLO_VARIABLE)?,
            // Fall back to the default, so that a sender whose domain is not ASCII does not stop the NOC.
            None => greeting(from.email.domain()).unwrap_or_default(),
        };
        let mut tls = TlsParameters::builder(smtp.host.clone());
        if let Some(path) = &smtp.ca_file {
            let pem = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
            let roots =
                Certificate::from_pem(pem.as_bytes()).ok().filter(|_| pem.contains("BEGIN CERTIFICATE"));
            tls = tls.add_root_certificate(
                roots.with_context(|| format!("{} holds no PEM certificate", path.display()))?,
            );
        }
        let mailer = Self { smtp, from, hello, tls: tls.build().context("smtp: cannot set up TLS")? };
        mailer.credentials()?;
        Ok(mailer)
    }

    pub async fn send(&self, pin_mail: &PinMail) -> anyhow::Result<()> {
        let (tls, port) = match self.smtp.tls {
            Tls::StartTls => (client::Tls::Required(self.tls.clone()), 587),
            Tls::Implicit => (client::Tls::Wrapper(self.tls.clone()), 465),
        };
        // The builder is called dangerous only because it starts out without TLS.
        let builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(&self.smtp.host);
        let mut builder =
            builder.port(self.smtp.port.unwrap_or(port)).tls(tls).hello_name(self.hello.clone());
        if let Some(credentials) = self.credentials()? {
            builder = builder.credentials(credentials);
        }
        let (transport, message) = (builder.build::<Tokio1Executor>(), self.compose(pin_mail)?);
        tokio::time::timeout(TIMEOUT, transport.send(message)).await.context("the server is silent")??;
        Ok(())
    }

    fn credentials(&self) -> anyhow::Result<Option<Credentials>> {
        let (Some(username), Some(path)) = (&self.smtp.username, &self.smtp.password_file) else {
            return Ok(None);
        };
        let password = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Some(Credentials::new(username.clone(), password.trim_end_matches(['\r', '\n']).into())))
    }

    /// Writes the mail. An [`Email`] has no character that could end a header or begin a second address, so it is
    /// safe to use as the recipient.
    fn compose(&self, PinMail { to, federation, pin }: &PinMail) -> anyhow::Result<Message> {
        let body = format!(
            "Your PIN is {}\n\n\
             Type it where you are enrolling in the Hydra federation, within 15 minutes.\n\
             Give it to nobody. If you are not enrolling, ignore this mail.\n",
            pin.reveal()
        );
        let message = Message::builder().from(self.from.clone()).to(Mailbox::new(None, to.as_str().parse()?));
        let message = message.subject(format!("Your PIN for {federation}")).header(ContentType::TEXT_PLAIN);
        let id =
            format!("<{}@{}>", hex::encode(hydra_ndn::security::random::<16>()), self.from.email.domain());
        Ok(message.message_id(Some(id)).body(body)?)
    }
}

/// The name to send with EHLO. Some relays refuse `[127.0.0.1]`, which is lettre's default.
fn greeting(name: &str) -> anyhow::Result<ClientId> {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    Ok(match name.trim_start_matches('[').trim_end_matches(']').parse() {
        Ok(IpAddr::V4(address)) => ClientId::Ipv4(address),
        Ok(IpAddr::V6(address)) => ClientId::Ipv6(address),
        Err(_) => {
            let domain = name.strip_suffix('.').unwrap_or(name);
            ensure!(domain.len() <= 253 && domain.split('.').all(is_label), "{name:.80?} is not a host name");
            ClientId::Domain(domain.into())
        }
    })
}
