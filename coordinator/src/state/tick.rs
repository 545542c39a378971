//! What is due by the clock. Each part does a bounded amount, and goes on at the next tick.

use std::time::Duration;

use drover_catalog::ids::LocationId;
use drover_proto::units::Time;

use super::State;
use crate::{data::Data, scheduler::Place};

const REMOVED_AT_ONCE: usize = 256;

impl State {
    /// Sets the clock. `elapsed` is how long the leader has been at work since it was last set.
    pub fn advance(&mut self, now: Time, elapsed: Duration) {
        if self.data.base.cx.clock.advance(now, elapsed) {
            self.drop_idle_doubt();
        }
    }

    /// Trusts a clock that has jumped, if there is nothing that the jump could end.
    fn drop_idle_doubt(&mut self) {
        let Data { base, rules } = &mut self.data;
        let clock = &mut base.cx.clock;
        if clock.is_in_doubt()
            && !rules.can_jump_expire_any(clock)
            && !base.accounts.forgets_a_token_between(clock.undoubted_now(), clock.now())
            && !self.kinds.mirrors.does_any_prune_by_age()
        {
            clock.trust();
        }
    }

    fn tick_clock(&mut self) {
        let Data { base, rules } = &mut self.data;
        if base.cx.clock.is_note_due()
            && (rules.can_any_expire()
                || base.accounts.has_expiring_tokens()
                || self.kinds.mirrors.does_any_prune_by_age())
        {
            base.cx.clock.note_the_time();
        }
        self.drop_idle_doubt();
    }

    pub fn tick(&mut self) {
        self.tick_clock();
        let base = &mut self.data.base;
        base.locations.watch_for_blackout(&base.cx, &base.fleet);
        for id in base.uploads.abandoned(&base.cx).take(REMOVED_AT_ONCE).collect::<Vec<_>>() {
            tracing::info!(upload = %id, "an upload was never committed, and is collected");
            base.end_upload(id, |_| false);
        }
        for id in base.locations.ids() {
            self.tick_location(id);
        }
        let Data { base, rules } = &mut self.data;
        rules.tick(base);
        base.tasks.tick(&base.cx, &base.fleet, &mut base.locations);
        base.accounts.forget_expired_tokens(base.cx.clock.undoubted_now());
        self.replies.expire(base.cx.now());
    }

    fn tick_location(&mut self, id: LocationId) {
        self.refresh_presence(id);
        let base = &mut self.data.base;
        base.reopen_if_drained(id);
        self.kinds.scrubs.start_if_due(base, id);
        if base.locations.is_gone(id) {
            base.tasks.remove_at(&Place::Location(id), REMOVED_AT_ONCE);
        }
    }

    /// Tries again to move what is left at the locations that are being drained.
    pub fn retry_drains(&mut self) {
        let Data { base, rules } = &mut self.data;
        for id in base.locations.ids() {
            let has_replicas = base.catalog().totals().replicas_at(id).all().count > 0;
            if base.locations.is_draining(id) && has_replicas && !rules.is_reviewing_location(id) {
                rules.review_drain(base, id);
            }
        }
    }
}
