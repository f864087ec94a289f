//! The options that say which federation to talk to.

use std::num::NonZeroU64;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use hydra_client::{Client, DataPath, Settings};
use hydra_ndn::FaceUri;
use hydra_protocol::{ByteSize, Names};

#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct ConnectArgs {
    /// The settings file [default for clients: $HYDRA_CONFIG, then ~/.config/hydra/client.yaml, then
    /// the local federation's]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The forwarder to use, such as tcp://host:6363, udp://host:6363 or unix:///run/nfd/nfd.sock [default:
    /// $NDN_CLIENT_TRANSPORT, then those in the settings]
    #[arg(long, global = true, value_name = "URI")]
    face: Option<FaceUri>,
    /// Whether bulk data may take the nodes' direct faces, or goes through forwarders alone
    #[arg(long, global = true, value_name = "PATH", ignore_case = true)]
    data_path: Option<DataPathArg>,
    /// The most file data to send and receive in a second, such as 10M or 500KiB
    #[arg(long, global = true, value_name = "RATE", value_parser = parse_rate)]
    limit_rate: Option<ByteSize>,
    /// The prefix that the settings must have; the Python Hydra client's form of a command names it
    #[arg(long, global = true, hide = true)]
    repoprefix: Option<Names>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum DataPathArg {
    Direct,
    Forwarder,
}

fn parse_rate(text: &str) -> Result<ByteSize, String> {
    text.strip_suffix("/s").unwrap_or(text).parse()
}

impl ConnectArgs {
    pub fn settings(&self) -> Result<Settings> {
        let mut settings = match &self.face {
            Some(face) => Settings {
                faces: vec![face.clone()],
                ..Settings::load(&Settings::locate(self.config.as_deref())?)?
            },
            None => Settings::find(self.config.as_deref())?,
        };
        if let Some(named) = self.repoprefix.as_ref().filter(|named| **named != settings.prefix) {
            bail!(
                "the settings are for the federation {}, not {named}; name others with --config (here -r means --repoprefix)",
                settings.prefix
            );
        }
        settings.data_path = self.data_path().unwrap_or(settings.data_path);
        Ok(settings)
    }

    /// The settings file that the user named, if any.
    pub fn named_config(&self) -> Option<PathBuf> {
        let variable = std::env::var_os("HYDRA_CONFIG").filter(|value| !value.is_empty());
        self.config.clone().or(variable.map(PathBuf::from))
    }

    pub fn face(&self) -> Option<FaceUri> {
        self.face.clone()
    }

    pub fn data_path(&self) -> Option<DataPath> {
        self.data_path.map(|path| match path {
            DataPathArg::Direct => DataPath::Direct,
            DataPathArg::Forwarder => DataPath::Forwarder,
        })
    }

    pub async fn client(&self) -> Result<Client> {
        if std::env::var_os("HYDRA_LOG").is_some() {
            hydra_server::logging::LogConfig::default().init();
        }
        let client = Client::connect(&self.settings()?).await?;
        // As in curl and rsync, a rate of 0 means no limit.
        client.limit_rate(self.limit_rate.and_then(|rate| NonZeroU64::new(rate.0)));
        Ok(client)
    }

    /// The configuration file of a server, for which there is no default.
    pub fn server_config(&self, server: &str) -> Result<&Path> {
        self.config
            .as_deref()
            .with_context(|| format!("name the {server}'s configuration: hydra {server} --config FILE"))
    }
}
