//! How many bytes downloads have requested and not yet written.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::try_join_all;
use hydra_client::Client;
use hydra_protocol::chunk::{Chunk, ChunkRef, MAX_CHUNK_LEN};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::Contact;
use hydra_protocol::trust::{Verified, When};
use hydra_transport::{Sink, Sources, download};

use crate::rig::*;

const NAME: &str = "/lab/a";
const SIZE: usize = 40 * MIB;
const BUDGET: usize = 64 * MIB;
/// The limit on each connection stands in for the kernel's buffers.
const BYTES_PER_SECOND: usize = 8 * MIB;
const SMALL_WINDOW: usize = 4 * MIB;

pub fn register(suite: &mut Suite) {
    suite.once(&[], window_grows_on_a_long_path_up_to_the_limit_of_its_sink);
    suite.once(&[], window_stays_small_on_a_short_path);
    suite.once(&[], downloads_of_one_client_share_one_budget);
}

/// One node that holds [`NAME`], and a client that reaches it through a link.
struct Site {
    _federation: Federation,
    _link: Link,
    client: Client,
    holder: Contact,
    manifest: Verified<Manifest>,
}

impl Site {
    fn start(faults: Faults) -> Self {
        let federation = Federation::start(Setup::DEFAULT, 1);
        federation.insert_command(NAME, &random_bytes(0, SIZE)).args(["--copies", "1"]).succeeds();
        let client = federation.client();
        let node = block_on(client.nodes()).unwrap().remove(0);
        let link = Link::to(&node.direct.as_ref().unwrap().to_string(), faults);
        let holder = Contact { name: node.name, direct: Some(link.face.parse().unwrap()) };
        let manifest = client.trust().manifest(federation.report(NAME).manifest, When::Ever).unwrap();
        Self { _federation: federation, _link: link, client, holder, manifest }
    }

    /// Downloads the file into all the sinks at once.
    fn download(&self, sinks: impl IntoIterator<Item = CountingSink>) {
        let start = |sink| {
            let (network, holders) = (self.client.network().clone(), std::slice::from_ref(&self.holder));
            download(Sources::new(network, holders, Duration::from_secs(60)), &self.manifest, sink)
        };
        let sinks = block_on(try_join_all(sinks.into_iter().map(start))).unwrap();
        assert!(sinks.iter().all(|sink| sink.written_bytes == SIZE));
    }
}

#[derive(Default)]
struct Requested {
    unwritten_bytes: usize,
    most_unwritten_bytes: usize,
    /// The downloads that have not yet requested anything. No sink writes until this is 0.
    unstarted: usize,
}

/// A download requests a chunk as soon as `has` returns false, so a sink can count what is in the window.
#[derive(Clone)]
struct CountingSink {
    requested: Arc<Mutex<Requested>>,
    min_window_bytes: usize,
    max_window_bytes: usize,
    written_bytes: usize,
}

impl CountingSink {
    /// A sink whose clones are for this many downloads, which it makes overlap.
    fn new(downloads: usize, min_window_bytes: usize, max_window_bytes: usize) -> Self {
        let requested = Arc::new(Mutex::new(Requested { unstarted: downloads, ..Requested::default() }));
        Self { requested, min_window_bytes, max_window_bytes, written_bytes: 0 }
    }

    fn most_unwritten_bytes(&self) -> usize {
        self.requested.lock().unwrap().most_unwritten_bytes
    }
}

impl Sink for CountingSink {
    fn window_bytes(&self) -> usize {
        self.max_window_bytes
    }

    fn min_window_bytes(&self) -> usize {
        self.min_window_bytes
    }

    fn has(&mut self, offset: u64, chunk: ChunkRef) -> io::Result<bool> {
        let mut requested = self.requested.lock().unwrap();
        requested.unstarted = requested.unstarted.saturating_sub(usize::from(offset == 0));
        requested.unwritten_bytes += chunk.len as usize;
        requested.most_unwritten_bytes = requested.most_unwritten_bytes.max(requested.unwritten_bytes);
        Ok(false)
    }

    fn put(&mut self, _: u64, chunk: &Chunk) -> io::Result<()> {
        wait_for("every download to start", || self.requested.lock().unwrap().unstarted == 0);
        self.requested.lock().unwrap().unwritten_bytes -= chunk.bytes().len();
        self.written_bytes += chunk.bytes().len();
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn slowed(delay: Duration) -> Faults {
    Faults { delay, bytes_per_second: Some(BYTES_PER_SECOND), ..Faults::default() }
}

fn window_grows_on_a_long_path_up_to_the_limit_of_its_sink() {
    let (site, limit) = (Site::start(slowed(Duration::from_millis(200))), 2 * SMALL_WINDOW);
    let sink = CountingSink::new(1, SMALL_WINDOW, limit);
    wait_for("the window to reach its limit", || {
        site.download([sink.clone()]);
        sink.most_unwritten_bytes() >= limit
    });
    assert!(sink.most_unwritten_bytes() < limit + MAX_CHUNK_LEN, "{}", sink.most_unwritten_bytes());
}

/// The link queues half a second of requests, which must not be mistaken for distance.
fn window_stays_small_on_a_short_path() {
    let sink = CountingSink::new(1, SMALL_WINDOW, BUDGET);
    Site::start(slowed(Duration::ZERO)).download([sink.clone()]);
    let most = sink.most_unwritten_bytes();
    assert!((SMALL_WINDOW..SMALL_WINDOW + MAX_CHUNK_LEN).contains(&most), "{most}");
}

fn downloads_of_one_client_share_one_budget() {
    const DOWNLOADS: usize = 5;
    let sink = CountingSink::new(DOWNLOADS, 32 * MIB, BUDGET);
    Site::start(Faults::default()).download(vec![sink.clone(); DOWNLOADS]);
    let most = sink.most_unwritten_bytes();
    assert!((BUDGET / 2..BUDGET + DOWNLOADS * MIB).contains(&most), "{most}");
}
