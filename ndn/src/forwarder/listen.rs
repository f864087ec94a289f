//! Opening the listening sockets.

use std::fmt::Display;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tokio::net::{TcpListener, UnixListener, UnixStream};

use crate::face::listen_tcp;

fn cannot_listen(address: impl Display, cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("cannot listen on {address}: {cause}"))
}

pub(super) fn tcp(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let listener = listen_tcp(address).map_err(|cause| cannot_listen(address, cause))?;
    let bound = listener.local_addr().map_err(|cause| cannot_listen(address, cause))?;
    Ok((listener, bound))
}

/// A listening Unix socket whose file is removed with it.
#[derive(Debug)]
pub(super) struct UnixSocket {
    pub listener: UnixListener,
    pub path: PathBuf,
}

impl UnixSocket {
    pub async fn bind(path: PathBuf) -> io::Result<Self> {
        match Self::listen(&path).await {
            Ok(listener) => Ok(Self { listener, path }),
            Err(cause) => Err(cannot_listen(path.display(), cause)),
        }
    }

    async fn listen(path: &Path) -> io::Result<UnixListener> {
        match fs::symlink_metadata(path) {
            Ok(found) if !found.file_type().is_socket() => {
                return Err(io::Error::new(ErrorKind::AlreadyExists, "a file that is not a socket is there"));
            }
            Ok(_) => match UnixStream::connect(path).await {
                Ok(_) => {
                    return Err(io::Error::new(ErrorKind::AddrInUse, "another program is listening there"));
                }
                Err(cause) if cause.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
                Err(cause) => return Err(cause),
            },
            Err(_) => path.parent().map_or(Ok(()), fs::create_dir_all)?,
        }
        let listener = UnixListener::bind(path)?;
        // As with NFD, the folder decides who may connect.
        fs::set_permissions(path, Permissions::from_mode(0o666))?;
        Ok(listener)
    }
}

impl Drop for UnixSocket {
    fn drop(&mut self) {
        // A socket file that is left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}
