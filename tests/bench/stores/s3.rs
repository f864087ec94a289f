//! A minimal S3 client: HTTP/1.1 on a connection that is kept alive, with Signature Version 4.
//!
//! It does as little as S3 allows, so that the figures show the server's speed. In particular it does not hash the
//! content that it sends.

use std::io;
use std::net::SocketAddr;
use std::process::Command;

use bytes::{Buf, Bytes};
use ring::{digest, hmac};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::rig::{Running, block_on, wait_for};

pub const BUCKET: &str = "bench";
pub const REGION: &str = "us-east-1";
const SIGNED_HEADERS: &str = "host;x-amz-content-sha256;x-amz-date";
const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";

/// The running servers of one S3 store.
pub struct Service {
    pub servers: Vec<Running>,
    pub addresses: Vec<SocketAddr>,
    pub credentials: Credentials,
    /// Holds the servers' data. It is declared last so that it is removed after they have ended.
    pub _folder: TempDir,
}

impl Service {
    /// Repeats a PUT with no content at each server until it succeeds. An empty `key` creates the bucket.
    pub fn wait_until_put_succeeds(&self, key: &str) {
        for address in &self.addresses {
            let put = || async {
                Connection::open(*address, &self.credentials).await?.request("PUT", key, &[]).await
            };
            wait_for("the S3 server to accept a write", || {
                block_on(put()).is_ok_and(|response| response.status == 200)
            });
        }
    }
}

/// A command that inherits only `PATH`, so that none of the user's settings, proxies or credentials reach it.
pub fn isolated_command(program: &str, home: &TempDir) -> Command {
    let mut command = Command::new(program);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.current_dir(home).env("HOME", home.path()).env("AWS_EC2_METADATA_DISABLED", "true");
    command
}

#[derive(Clone)]
pub struct Credentials {
    pub key_id: String,
    pub secret: String,
}

impl Credentials {
    /// Makes new credentials in the form that Garage requires.
    pub fn random() -> Self {
        Self { key_id: format!("GK{}", random_hex::<12>()), secret: random_hex::<32>() }
    }
}

pub fn random_hex<const BYTES: usize>() -> String {
    let mut bytes = [0; BYTES];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes).unwrap();
    hex::encode(bytes)
}

pub struct Response {
    pub status: u16,
    body: Bytes,
}

impl Response {
    /// Returns the body, after checking that the response has this status.
    #[track_caller]
    pub fn body_of(self, status: u16) -> Bytes {
        assert_eq!(self.status, status, "{}", String::from_utf8_lossy(&self.body));
        self.body
    }
}

pub struct Connection {
    stream: BufReader<TcpStream>,
    host: SocketAddr,
    credentials: Credentials,
    /// A date, and the key that signs on that date.
    signing_key: Option<(String, hmac::Key)>,
}

impl Connection {
    pub async fn open(host: SocketAddr, credentials: &Credentials) -> io::Result<Self> {
        let stream = TcpStream::connect(host).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::new(stream), host, credentials: credentials.clone(), signing_key: None })
    }

    /// Sends a request about one object of [`BUCKET`]. The key must need no escaping in a URL.
    pub async fn request(&mut self, method: &str, key: &str, body: &[u8]) -> io::Result<Response> {
        let head = self.signed_head(method, &format!("/{BUCKET}/{key}"), body.len());
        self.stream.get_mut().write_all_buf(&mut Buf::chain(head.as_bytes(), body)).await?;
        self.read_response().await
    }

    fn signed_head(&mut self, method: &str, path: &str, body_len: usize) -> String {
        let (host, time) = (self.host, jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ").to_string());
        let date = &time[..8];
        let scope = format!("{date}/{REGION}/s3/aws4_request");
        let canonical_request = format!(
            "{method}\n{path}\n\nhost:{host}\nx-amz-content-sha256:{UNSIGNED_PAYLOAD}\nx-amz-date:{time}\n\n\
             {SIGNED_HEADERS}\n{UNSIGNED_PAYLOAD}"
        );
        let hash = hex::encode(digest::digest(&digest::SHA256, canonical_request.as_bytes()));
        let to_sign = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{hash}");
        let signature = hex::encode(hmac::sign(self.signing_key(date), to_sign.as_bytes()));
        format!(
            "{method} {path} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {body_len}\r\n\
             x-amz-content-sha256: {UNSIGNED_PAYLOAD}\r\nx-amz-date: {time}\r\n\
             Authorization: AWS4-HMAC-SHA256 Credential={}/{scope}, SignedHeaders={SIGNED_HEADERS}, \
             Signature={signature}\r\n\r\n",
            self.credentials.key_id
        )
    }

    fn signing_key(&mut self, date: &str) -> &hmac::Key {
        self.signing_key.take_if(|(key_date, _)| key_date != date);
        let derive = || {
            let key_of = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
            let mut key = key_of(format!("AWS4{}", self.credentials.secret).as_bytes());
            for part in [date, REGION, "s3", "aws4_request"] {
                key = key_of(hmac::sign(&key, part.as_bytes()).as_ref());
            }
            (date.to_owned(), key)
        };
        &self.signing_key.get_or_insert_with(derive).1
    }

    async fn read_response(&mut self) -> io::Result<Response> {
        let malformed = |line: &str| io::Error::other(format!("unexpected line in a response: {line:?}"));
        let mut line = String::new();
        self.stream.read_line(&mut line).await?;
        let status = line.get(9..12).and_then(|code| code.parse().ok()).ok_or_else(|| malformed(&line))?;
        let mut body_len = 0;
        loop {
            line.clear();
            self.stream.read_line(&mut line).await?;
            if line == "\r\n" {
                break;
            }
            let (name, value) = line.split_once(':').ok_or_else(|| malformed(&line))?;
            if name.eq_ignore_ascii_case("content-length") {
                body_len = value.trim().parse().map_err(|_| malformed(&line))?;
            } else if name.eq_ignore_ascii_case("transfer-encoding") {
                // Both servers give the length of every response that the benchmark asks for.
                return Err(malformed(&line));
            }
        }
        let mut body = vec![0; body_len];
        self.stream.read_exact(&mut body).await?;
        Ok(Response { status, body: body.into() })
    }
}
