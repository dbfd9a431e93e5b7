use super::*;

const ASYNC: Terms = Terms { quorum: 1, is_sync: false };
const SYNC: Terms = Terms { quorum: 1, is_sync: true };

fn at(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn started(stored: Stored, is_alone: bool) -> Fence {
    Fence::start("carts".to_owned(), stored, is_alone, Position::default(), at(0))
}

/// The primary of epoch 5, promoted at offset 100.
fn primary(terms: Terms) -> Fence {
    let mut fence = started(Stored::default(), false);
    assert_eq!(fence.promote(5, terms, 100), Ok(Outcome::Changed));
    fence
}

#[test]
fn a_confirmation_counts_from_the_reading_it_names() {
    let mut fence = primary(ASYNC);
    assert!(!fence.may_acknowledge(at(10)));
    fence.confirm(5, at(10), at(12)).unwrap();
    assert!(fence.may_acknowledge(at(12)));
    assert!(!fence.may_acknowledge(at(10) + LEASE));
    assert_eq!(fence.confirm(5, at(21), at(20)), Err(Refusal::FutureReading));
    assert_eq!(fence.confirm(4, at(20), at(20)), Err(Refusal::NotPrimary(4)));
}

#[test]
fn a_quorum_of_distinct_replicas_vouches_from_the_heartbeat_it_has_reached() {
    let mut fence = primary(Terms { quorum: 2, is_sync: false });
    let primary = fence.primary_mut().unwrap();
    primary.note_heartbeat(110, at(10));
    primary.note_heartbeat(120, at(11));
    primary.note_ack("a", 120, 0);
    primary.note_ack("a", 120, 0);
    assert_eq!(primary.lease_left(at(11)), Duration::ZERO);
    primary.note_ack("b", 119, 0);
    assert_eq!(primary.lease_left(at(11)), LEASE - at(1));
    assert_eq!((primary.followers(at(11)), primary.followers(at(13))), (2, 1));
}

#[test]
fn sync_counts_only_what_is_on_disk_past_the_starting_point() {
    let mut fence = primary(SYNC);
    fence.confirm(5, at(1), at(1)).unwrap();
    assert!(!fence.may_acknowledge(at(1)));
    let primary = fence.primary_mut().unwrap();
    primary.note_ack("a", 150, 100);
    assert_eq!(primary.safe_offset(), 0);
    primary.note_ack("b", 150, 130);
    assert_eq!(primary.safe_offset(), 130);
}

#[test]
fn late_and_repeated_commands_change_nothing() {
    let mut fence = primary(ASYNC);
    assert_eq!(fence.stop(5), Ok(Outcome::Unchanged));
    assert_eq!(fence.promote(5, ASYNC, 200), Ok(Outcome::Unchanged));
    assert_eq!(fence.promote(5, SYNC, 200), Err(Refusal::EpochTaken(5)));
    assert_eq!(fence.follow(5), Err(Refusal::EpochTaken(5)));
    assert_eq!(fence.stop(6), Ok(Outcome::Changed));
    assert_eq!(fence.promote(5, ASYNC, 200), Err(Refusal::OldEpoch { offered: 5, known: 6 }));
    assert_eq!(fence.claim(), None);
}

#[test]
fn only_an_instance_without_peers_resumes_by_itself() {
    let (alone, with_peers) = (primary(Terms::default()).stored(), primary(ASYNC).stored());
    assert!(started(alone, true).may_acknowledge(at(1000)));
    assert!(started(Stored::default(), true).may_acknowledge(at(1000)));
    assert_eq!(started(alone, false).role(), &Role::None);
    let mut restarted = started(with_peers, true);
    assert_eq!(restarted.role(), &Role::None);
    assert_eq!(restarted.promise_left(at(0)), PROMISE);
    assert_eq!(restarted.promote(5, ASYNC, 0), Err(Refusal::EpochTaken(5)));
}

#[test]
fn a_replica_refuses_another_cache_and_an_older_epoch() {
    let claim = |cache: &str, epoch| Claim { cache: cache.to_owned(), epoch, began_at: 100 };
    let mut fence = started(Stored::default(), false);
    assert_eq!(fence.accept(&claim("carts", 5)), Err(Refusal::NotReplica));
    fence.follow(5).unwrap();
    assert_eq!(fence.accept(&claim("users", 5)), Err(Refusal::OtherCache("users".to_owned())));
    assert_eq!(fence.accept(&claim("carts", 6)), Ok(()));
    assert_eq!(fence.accept(&claim("carts", 5)), Err(Refusal::OldEpoch { offered: 5, known: 6 }));
}

#[test]
fn a_replica_that_is_still_catching_up_does_not_outrank_the_previous_epoch() {
    let claim = primary(SYNC).claim().unwrap();
    let old_primary = Position { epoch: 4, offset: 100 };
    assert!(claim.position_at(99, 4) < old_primary);
    assert!(claim.position_at(100, 4) > Position { epoch: 4, offset: 500 });
}
