//! What a step's failure means for the rest of its plan.

use pcache_api::conditions::reason;

use super::{Command, Plan, Step};
use crate::Error;
use crate::cache::Cause;

impl Plan {
    /// Notes why `failed` did, and drops those of the remaining steps that rely on it. Returns the error if trying
    /// again may help.
    pub fn amend(&mut self, failed: Step, error: Error) -> Result<(), Error> {
        match failed {
            Step::Server(pod, Command::ConfigureTransport(_)) => {
                tracing::info!(pod, %error, "the TLS settings cannot be used yet");
            }
            Step::GrowVolume { claim, size } if error.has_code(&[403, 422]) => {
                self.go_on_without(
                    reason::VOLUME_NOT_EXPANDABLE,
                    format!("{claim} cannot grow to {size}: {error}"),
                );
            }
            Step::ResizePod { pod, limit, may_stop, .. }
                if error.has_code(&[403]) || (!may_stop && error.rules_out_resize_in_place()) =>
            {
                self.go_on_without(
                    reason::MEMORY_UNAVAILABLE,
                    format!("{pod} cannot have a limit of {limit}: {error}"),
                );
            }
            Step::Apply(_) if error.has_code(&[422]) => {
                self.abandon();
                self.stall(reason::INVALID_SPEC, error.to_string());
            }
            _ => {
                self.abandon();
                self.waits.insert(0, Cause::new(reason::RETRYING, error.to_string()));
                return Err(error);
            }
        }
        Ok(())
    }

    /// For a step that nothing relies on but its own Event.
    fn go_on_without(&mut self, reason: &'static str, message: String) {
        if matches!(self.steps.first(), Some(Step::Announce(_))) {
            self.steps.remove(0);
        }
        self.stall(reason, message);
    }

    fn abandon(&mut self) {
        self.steps.clear();
        self.aof = None;
    }
}
