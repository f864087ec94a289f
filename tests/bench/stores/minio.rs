//! MinIO as one process with four drives and its default parity.

use super::s3::{Credentials, Service, isolated_command};
use crate::rig::{Running, free_address};

pub fn start() -> Service {
    let (folder, address, credentials) =
        (tempfile::tempdir().unwrap(), free_address(), Credentials::random());
    let mut minio = isolated_command("minio", &folder);
    minio
        .args(["server", "--quiet", "--address", &address.to_string()])
        .arg(folder.path().join("drive{1...4}"));
    minio.envs([
        ("MINIO_ROOT_USER", credentials.key_id.as_str()),
        ("MINIO_ROOT_PASSWORD", &credentials.secret),
        // The console would listen on a port of its own.
        ("MINIO_BROWSER", "off"),
        ("MINIO_UPDATE", "off"),
        ("MINIO_CALLHOME_ENABLE", "off"),
        // Without this, MinIO refuses drives that are on the same disk as the operating system.
        ("MINIO_ROOTDRIVE_THRESHOLD_SIZE", "1B"),
    ]);
    let server = Running(minio.stdout(std::io::stderr()).spawn().unwrap());
    let service = Service { servers: vec![server], addresses: vec![address], credentials, _folder: folder };
    service.wait_until_put_succeeds("");
    service
}
