use std::time::Duration;

use super::*;
use crate::Names;
use crate::identity::Identity;
use crate::trust::Principal;

const START: UnixTime = UnixTime(1_800_000_000_000);
const FAST: Duration = Duration::from_secs(240);

/// Makes commands whose signatures count as already checked.
struct Signer(Command);

impl Signer {
    /// A signer with a new key for the user `name`.
    fn user(name: &str) -> Self {
        Self::new(Principal::User(format!("{name}@example.edu").parse().unwrap()))
    }

    fn new(signer: Principal) -> Self {
        let names: Names = "/hydra".parse().unwrap();
        let certificate = Identity::new_anchor(&names, START).certificate().clone();
        Self(Command { signer, certificate, time: START, digest: [0; 32], arguments: Default::default() })
    }

    fn at(&self, time: UnixTime) -> Command {
        let mut command = Command { time, ..self.0.clone() };
        fastrand::fill(&mut command.digest);
        command
    }
}

/// Sends more commands than the guard remembers, a thousand a second, and returns the time reached.
fn flood(guard: &mut ReplayGuard, signers: &[Signer], ahead: Duration) -> UnixTime {
    let mut now = START;
    for signer in signers.iter().cycle().take(MAX_REMEMBERED + 10_000) {
        now = now + Duration::from_millis(1);
        guard.admit(&signer.at(now + ahead), now).unwrap();
    }
    now
}

#[test]
fn flood_from_a_fast_clock_locks_out_nobody_else() {
    let (mut guard, bob) = (ReplayGuard::default(), Signer::user("bob"));
    let first = bob.at(START);
    guard.admit(&first, START).unwrap();
    let now = flood(&mut guard, &[Signer::user("mallory")], FAST);
    let node = Signer::new(Principal::Node("a.site".parse().unwrap()));
    for signer in [bob, node, Signer::user("mallory")] {
        assert_eq!(guard.admit(&signer.at(now - FAST), now), Ok(()));
    }
    assert!(guard.admit(&first, now).is_err());
}

#[test]
fn one_user_with_many_keys_locks_out_nobody_else() {
    let mut guard = ReplayGuard::default();
    let keys: Vec<_> = (0..300).map(|_| Signer::user("mallory")).collect();
    let now = flood(&mut guard, &keys, FAST);
    assert_eq!(guard.admit(&Signer::user("bob").at(now - FAST), now), Ok(()));
}

#[test]
fn busy_signer_keeps_working_and_none_of_its_commands_is_admitted_twice() {
    let (mut guard, alice) = (ReplayGuard::default(), Signer::user("alice"));
    let (mut now, mut sent) = (START, Vec::new());
    for number in 0..2 * MAX_REMEMBERED as u64 {
        now = START + Duration::from_millis(number / 5);
        // Commands may arrive out of order.
        let command = alice.at(now - Duration::from_millis(fastrand::u64(..2000)));
        guard.admit(&command, now).unwrap();
        sent.extend(number.is_multiple_of(97).then_some(command));
    }
    assert!(sent.iter().all(|command| guard.admit(command, now).is_err()));
}

#[test]
fn forgotten_command_is_refused_when_the_clock_is_set_back() {
    let (mut guard, alice, later) =
        (ReplayGuard::default(), Signer::user("alice"), START + MAX_CLOCK_SKEW * 2);
    let command = alice.at(START);
    guard.admit(&command, START).unwrap();
    guard.admit(&Signer::user("bob").at(later), later).unwrap();
    assert!(guard.admit(&command, START).is_err());
    assert_eq!(guard.admit(&alice.at(START + Duration::from_secs(1)), START), Ok(()));
}

#[test]
fn key_that_shared_a_history_gains_nothing_when_room_for_its_own_comes_free() {
    let (mut guard, late) = (ReplayGuard::default(), START + MAX_CLOCK_SKEW);
    for _ in 0..MAX_KEYS_PER_OWNER {
        guard.admit(&Signer::user("alice").at(START), START).unwrap();
    }
    let command = Signer::user("alice").at(late);
    guard.admit(&command, START).unwrap();
    assert!(guard.admit(&command, late + SWEEP_PERIOD).is_err());
    assert_eq!(guard.histories, 1);
}

#[test]
fn memory_is_bounded_however_many_sign_and_comes_free_with_time() {
    let (mut guard, mut signer) = (ReplayGuard::default(), Signer::user("alice"));
    let now = flood(&mut guard, std::slice::from_ref(&signer), Duration::ZERO);
    let mut admitted = 0;
    for number in 0..MAX_HISTORIES + 10 {
        signer.0.signer = Principal::Node(format!("n{number}.site").parse().unwrap());
        admitted += usize::from(guard.admit(&signer.at(now), now).is_ok());
    }
    assert_eq!(admitted, MAX_HISTORIES - 1);
    let histories = guard.owners.values().flat_map(HashMap::values);
    assert!(histories.map(|history| history.seen.len()).sum::<usize>() <= MAX_REMEMBERED);

    let later = now + MAX_CLOCK_SKEW * 2;
    assert_eq!(guard.admit(&signer.at(later), later), Ok(()));
    assert_eq!((guard.owners.len(), guard.remembered), (1, 1));
}
