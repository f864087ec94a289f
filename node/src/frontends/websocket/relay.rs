//! Moving packets between one client and the forwarder, one packet to a message.
//!
//! Each direction reads only as fast as the other side accepts packets, so the node queues almost nothing.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Sink, SinkExt, StreamExt};
use hydra_ndn::face::{Inbox, Outbox, Stream};
use hydra_ndn::packet::MAX_FRAME_LEN;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Instant, interval_at, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::Metrics;
use super::filter::{self, Verdict};

/// A client that sends nothing for so many pings has gone. Behind a proxy, TCP does not show that.
const MISSED_PINGS: u32 = 4;
const BUFFER_BYTES: usize = 32 << 10;
const GOODBYE_LIMIT: Duration = Duration::from_secs(1);

/// Why a connection ended.
#[derive(Debug, thiserror::Error)]
pub(super) enum Ended {
    #[error("the client closed it")]
    ByClient,
    #[error("the forwarder closed it")]
    ByForwarder,
    #[error("the client answers no ping")]
    Silent,
    #[error(transparent)]
    Broken(#[from] Error),
}

pub(super) async fn run(
    client: impl AsyncRead + AsyncWrite + Unpin,
    Stream { mut inbox, outbox }: Stream,
    ping_period: Duration,
    metrics: &Metrics,
) -> Ended {
    let config = WebSocketConfig::default()
        .max_message_size(Some(MAX_FRAME_LEN))
        .max_frame_size(Some(MAX_FRAME_LEN))
        .read_buffer_size(BUFFER_BYTES)
        .write_buffer_size(BUFFER_BYTES)
        .max_write_buffer_size(2 * BUFFER_BYTES);
    let (mut sink, messages) =
        WebSocketStream::from_raw_socket(client, Role::Server, Some(config)).await.split();
    let Err(ended) = tokio::select! {
        ended = to_forwarder(messages, &outbox, ping_period * MISSED_PINGS, metrics) => ended,
        ended = to_client(&mut inbox, &mut sink, ping_period, metrics) => ended,
    };
    let _may_have_gone = timeout(GOODBYE_LIMIT, sink.close()).await;
    ended
}

async fn to_forwarder(
    mut messages: impl futures_util::Stream<Item = Result<Message, Error>> + Unpin,
    outbox: &Outbox,
    silence_limit: Duration,
    metrics: &Metrics,
) -> Result<Infallible, Ended> {
    loop {
        outbox.room().await;
        let message = timeout(silence_limit, messages.next()).await.map_err(|_| Ended::Silent)?;
        let verdict = match message.ok_or(Ended::ByClient)?? {
            Message::Binary(packet) => filter::check(packet),
            Message::Text(_) => Verdict::Malformed,
            Message::Close(_) => return Err(Ended::ByClient),
            Message::Ping(_) | Message::Pong(_) | Message::Frame(_) => continue,
        };
        match verdict {
            Verdict::Pass(frame) => {
                metrics.count_packet("passed");
                outbox.send(frame);
            }
            Verdict::Management => metrics.count_packet("management"),
            Verdict::Malformed => metrics.count_packet("malformed"),
            Verdict::Empty => {}
        }
    }
}

async fn to_client(
    inbox: &mut Inbox,
    sink: &mut (impl Sink<Message, Error = Error> + Unpin),
    ping_period: Duration,
    metrics: &Metrics,
) -> Result<Infallible, Ended> {
    let mut pings = interval_at(Instant::now() + ping_period, ping_period);
    loop {
        tokio::select! {
            first = inbox.next() => {
                let mut next = Some(first.ok_or(Ended::ByForwarder)?);
                while let Some(frame) = next {
                    metrics.sent_bytes.inc_by(frame.len() as u64);
                    sink.feed(Message::Binary(frame)).await?;
                    next = inbox.next_buffered();
                }
                sink.flush().await?;
            }
            _ = pings.tick() => sink.send(Message::Ping(Bytes::new())).await?,
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, duplex, split};

    use super::*;

    #[tokio::test]
    async fn client_is_kept_while_it_answers_pings_and_closed_once_it_stops() {
        let ((client, near_client), (mut forwarder, near_forwarder)) = (duplex(1024), duplex(1024));
        let (read, write) = split(near_forwarder);
        let metrics = Metrics::default();
        let relay = run(near_client, Stream::new(read, write), Duration::from_millis(500), &metrics);
        let mut client = WebSocketStream::from_raw_socket(client, Role::Client, None).await;
        // Reading a ping answers the one before it.
        let answer_for_a_while = async {
            for _ in 0..MISSED_PINGS + 2 {
                assert!(client.next().await.unwrap().unwrap().is_ping());
            }
        };
        let (ended, ()) = tokio::join!(relay, answer_for_a_while);
        assert!(matches!(ended, Ended::Silent), "{ended}");
        assert_eq!(forwarder.read(&mut [0]).await.unwrap(), 0);
    }
}
