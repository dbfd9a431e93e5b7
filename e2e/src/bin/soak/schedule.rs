//! What happens in each round. It follows from the seed alone.

use std::fmt;
use std::time::Duration;

/// The two caches, in the order that `subject` counts them.
pub const MODES: [&str; 2] = ["Sync", "Async"];
const SYNC: usize = 0;
const ASYNC: usize = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    KillServer,
    KillAllServers,
    DeletePod,
    DeleteVolume,
    KillOperator,
    CutNode,
    FreezeNode,
    FillDisk,
    ToggleAof,
    ResizeMemory,
    RotatePassword,
    BackUp,
    Rewrite,
    Roll,
    SwitchOver,
}

const KINDS: [Kind; 15] = {
    use Kind::*;
    [
        KillServer,
        KillAllServers,
        DeletePod,
        DeleteVolume,
        KillOperator,
        CutNode,
        FreezeNode,
        FillDisk,
        ToggleAof,
        ResizeMemory,
        RotatePassword,
        BackUp,
        Rewrite,
        Roll,
        SwitchOver,
    ]
};

pub struct Disturbance {
    pub kind: Kind,
    /// Which of the two caches it is aimed at.
    pub subject: usize,
    /// `None` for whichever is the primary by then.
    pub instance: Option<u32>,
    pub delay: Duration,
    /// Of those that last.
    pub length: Duration,
    /// For names and sizes.
    pub token: u32,
}

/// Every kind has its turn before any has another, so that a short run covers them all.
pub fn rounds(seed: u32) -> impl Iterator<Item = Vec<Disturbance>> {
    let (mut random, mut deck) = (fastrand::Rng::with_seed(seed.into()), Vec::new());
    std::iter::repeat_with(move || {
        if deck.is_empty() {
            deck = KINDS.to_vec();
            random.shuffle(&mut deck);
        }
        let kinds = deck.split_off(deck.len().saturating_sub(random.usize(3..=5)));
        let disturbance = |kind| Disturbance {
            kind,
            subject: match kind {
                // Sync needs the AOF, and Async without it would lose all since its last snapshot.
                Kind::ToggleAof => ASYNC,
                Kind::KillAllServers => SYNC,
                _ => [SYNC, SYNC, ASYNC][random.usize(..3)],
            },
            instance: random.bool().then(|| random.u32(..3)),
            delay: Duration::from_millis(random.u64(..8000)),
            length: Duration::from_secs(random.u64(2..=15)),
            token: random.u32(..),
        };
        kinds.into_iter().map(disturbance).collect()
    })
}

impl fmt::Display for Disturbance {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let instance =
            self.instance.map_or("the primary".to_owned(), |ordinal| format!("instance {ordinal}"));
        write!(out, "{}: {:?} after {:.1?}", MODES[self.subject], self.kind, self.delay)?;
        match self.kind {
            Kind::CutNode | Kind::FreezeNode | Kind::FillDisk => {
                write!(out, " for {:?}, at {instance}", self.length)
            }
            Kind::KillServer | Kind::DeletePod | Kind::DeleteVolume | Kind::Rewrite => {
                write!(out, ", at {instance}")
            }
            _ => Ok(()),
        }
    }
}
