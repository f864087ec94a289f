//! The check that NFD makes on `rib` commands even when it trusts every key.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use crate::Interest;
use crate::packet::{KeyLocator, SignatureInfo};
use crate::time::UnixTime;
use crate::tlv::{self, Reader, Value, types};

const MAX_CLOCK_ERROR: Duration = Duration::from_secs(120);
const MAX_KEYS: usize = 1000;

/// The time of each key's last command. All commands that are signed with a bare digest share one record.
#[derive(Debug, Default)]
pub(super) struct ReplayGuard(VecDeque<(Option<KeyLocator>, UnixTime)>);

impl ReplayGuard {
    /// Whether the command's time is close to `wall`, and later than the last command of the same key.
    pub fn admit(&mut self, wall: UnixTime, command: &Interest) -> bool {
        let info = command.signature().map(|signature| signature.info).or_else(|| signature_in_name(command));
        let Some(SignatureInfo { key_locator, time: Some(time), nonce: Some(_), .. }) = info else {
            return false;
        };
        let is_replay = self.0.iter().any(|(key, last)| *key == key_locator && time <= *last);
        if is_replay || time.distance(wall) > MAX_CLOCK_ERROR {
            return false;
        }
        self.0.retain(|(key, _)| *key != key_locator);
        self.0.truncate(MAX_KEYS - 1);
        self.0.push_front((key_locator, time));
        true
    }
}

/// Reads the older format, whose name ends in a time, a nonce, a SignatureInfo and a SignatureValue.
fn signature_in_name(command: &Interest) -> Option<SignatureInfo> {
    let components: Vec<_> = command.name.components().skip(5).collect();
    let [.., time, nonce, info, _] = components[..] else { return None };
    let info = Reader::inside(types::SIGNATURE_INFO, Bytes::copy_from_slice(info.value)).ok()?.rest();
    Some(SignatureInfo {
        time: Some(UnixTime(tlv::read_number(time.value).ok()?)),
        nonce: Some(Bytes::copy_from_slice(nonce.value)),
        ..SignatureInfo::decode_value(info).ok()?
    })
}
