//! One node, and the ways in which the cases put folders on it and read them back.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use hydra_client::InsertOptions;

use crate::rig::*;

pub const HTML: &str = "Accept: text/html";
pub const WGET: Need = Need::Program("wget");
pub const FSSPEC: [Need; 2] = [Need::Python("fsspec"), Need::Python("aiohttp")];

pub struct Site {
    pub federation: Federation,
    pub node: Node,
}

impl Site {
    pub fn start() -> Self {
        let federation = Federation::start(Setup::DEFAULT, 1);
        Self { node: federation.node("node1.local"), federation }
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.node.http)
    }

    /// Writes a file in the case's home folder, with the folders above it.
    pub fn write(&self, path: impl AsRef<[u8]>, content: impl AsRef<[u8]>) {
        let path = self.federation.path("").join(OsStr::from_bytes(path.as_ref()));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn link(&self, path: &str, target: &str) {
        std::os::unix::fs::symlink(target, self.federation.path(path)).unwrap();
    }

    /// Publishes a local file or folder, and returns the version's label.
    pub fn publish(&self, path: &str, name: &str) -> u64 {
        self.federation.hydra(&["insert", path, name, "--new-version", "--json"]).json()["version"]
            .as_u64()
            .unwrap()
    }

    /// Publishes each file of a local folder under its own name.
    pub fn publish_each(&self, folder: &str, prefix: &str) {
        let client = self.federation.client();
        for (path, content) in self.files_in(folder) {
            let name = format!("{prefix}/{}", path.to_str().unwrap()).parse().unwrap();
            block_on(client.insert_from(std::io::Cursor::new(content), &name, InsertOptions::default()))
                .unwrap();
        }
    }

    /// The links of a folder's index page.
    #[track_caller]
    pub fn links(&self, path: &str) -> Vec<String> {
        let page = self.node.request(&format!("GET {path}"), &[HTML]);
        assert_eq!(page.code, 200, "{path}: {}", page.text());
        page.text().split("<a href=\"").skip(1).map(|rest| rest.split('"').next().unwrap().into()).collect()
    }

    /// `wget -r` into a local folder, which stands for the last part of `path`.
    pub fn wget(&self, path: &str, into: &str) -> Command {
        let mut wget = self.federation.tool("wget");
        wget.args(["--no-config", "--no-hsts", "-nv", "-r", "-l", "inf", "-np", "-nH", "-P", into]);
        wget.arg(format!("--cut-dirs={}", path.trim_end_matches('/').matches('/').count()));
        wget.arg(self.url(path)).env("LC_ALL", "C.UTF-8");
        wget
    }

    /// The files below a local folder, with links followed and without the index pages that wget keeps.
    pub fn files_in(&self, folder: &str) -> BTreeMap<PathBuf, Vec<u8>> {
        let mut files = BTreeMap::new();
        collect(&self.federation.path(folder), Path::new(""), &mut files);
        files
    }

    #[track_caller]
    pub fn assert_same_files(&self, copy: &str, original: &str) {
        let (copied, wanted) = (self.files_in(copy), self.files_in(original));
        assert_eq!(Vec::from_iter(copied.keys()), Vec::from_iter(wanted.keys()), "{copy}");
        for (path, content) in wanted {
            assert!(copied[&path] == content, "{path:?} differs in {copy}");
        }
    }
}

fn collect(top: &Path, folder: &Path, files: &mut BTreeMap<PathBuf, Vec<u8>>) {
    for entry in fs::read_dir(top.join(folder)).unwrap() {
        let path = folder.join(entry.unwrap().file_name());
        if top.join(&path).is_dir() {
            collect(top, &path, files);
            continue;
        }
        let content = fs::read(top.join(&path)).unwrap();
        if !(path.ends_with("index.html") && String::from_utf8_lossy(&content).contains("<h1>Index of /")) {
            files.insert(path, content);
        }
    }
}
