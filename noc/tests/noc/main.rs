//! Tests of the NOC alone. It runs in this process, and is driven through the client library.

mod admin;
mod declared;
mod enrolment;

use std::fs;
use std::time::Duration;

use hydra_client::noc::{self, Admin, Noc, Root};
use hydra_ndn::FaceUri;
use hydra_ndn::security::SigningKey;
use hydra_noc::{Config, Founding, Server, found};
use hydra_protocol::Names;
use hydra_protocol::admin::Rights;
use hydra_protocol::identity::Identity;
use hydra_protocol::invitation::Token;
use hydra_protocol::policy::Policy;
use tokio_util::sync::CancellationToken;

struct Rig {
    folder: tempfile::TempDir,
    names: Names,
    root: Root,
    face: FaceUri,
    stop: CancellationToken,
    running: Option<tokio::task::JoinHandle<()>>,
}

impl Rig {
    async fn start() -> Self {
        let (folder, names): (_, Names) = (tempfile::tempdir().unwrap(), "/hydra".parse().unwrap());
        let (admin, listen) = ("root@example.edu".parse().unwrap(), ([127, 0, 0, 1], 0).into());
        let anchor = found(
            folder.path(),
            Founding { prefix: names.clone(), admin, listen, faces: Vec::new(), discovery: false },
        );
        let (root, stop) = (Root::Anchor(anchor.unwrap()), CancellationToken::new());
        let mut rig = Self { folder, names, root, face: listen.into(), stop, running: None };
        rig.restart().await.unwrap();
        rig
    }

    async fn restart(&mut self) -> Result<(), String> {
        std::mem::take(&mut self.stop).cancel();
        if let Some(running) = self.running.take() {
            running.await.unwrap();
        }
        let config = Config::load(&self.folder.path().join("noc.yaml")).map_err(|error| error.to_string())?;
        let mut server = Server::bind(config.clone()).await;
        // A write that was in progress may hold the folder's lock for a moment longer.
        while server.as_ref().is_err_and(|error| error.to_string().contains("another NOC")) {
            tokio::time::sleep(Duration::from_millis(10)).await;
            server = Server::bind(config.clone()).await;
        }
        let server = server.map_err(|error| format!("{error:#}"))?;
        self.face = server.face_address().unwrap().into();
        self.running = Some(tokio::spawn(server.run(self.stop.clone())));
        Ok(())
    }

    fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.folder.path().join(file), contents).unwrap();
    }

    async fn noc(&self) -> Noc {
        Noc::reach(&noc::dialer(vec![self.face.clone()]), &self.names, &self.root).await.unwrap()
    }

    async fn policy(&self) -> Policy {
        self.noc().await.trust().policy().clone()
    }

    fn first_admin(&self) -> Identity {
        Identity::load(&self.folder.path().join("admin/identity")).unwrap()
    }

    async fn admin(&self) -> Admin {
        Admin::new(self.noc().await, self.first_admin(), &[])
    }

    async fn enrol_node(&self, node: &str, token: &Token) -> Result<Identity, noc::NocError> {
        self.noc().await.enrol(&self.names.node(&node.parse().unwrap()), SigningKey::generate(), token).await
    }

    async fn enrol_user(&self, email: &str) -> Identity {
        let code = self.admin().await.invite_user(rights(email, &[]), true).await.unwrap().token.unwrap();
        self.noc()
            .await
            .enrol(&self.names.user(&email.parse().unwrap()), SigningKey::generate(), &code)
            .await
            .unwrap()
    }
}

fn rights(email: &str, namespaces: &[&str]) -> Rights {
    let namespaces = namespaces.iter().map(|namespace| namespace.parse().unwrap()).collect();
    Rights { email: email.parse().unwrap(), namespaces, admin: false }
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug, E: std::fmt::Debug>(outcome: Result<T, E>, words: &str) {
    let error = format!("{:?}", outcome.expect_err(words));
    assert!(error.contains(words), "{words:?} is not in: {error}");
}
