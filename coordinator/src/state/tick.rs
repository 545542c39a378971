//! What is due by the clock. Each part does a bounded amount, and goes on at the next tick.

use std::time::Duration;

use drover_catalog::ids::LocationId;
use drover_proto::units::Time;

use super::State;
use crate::{context::Jump, data::Data, scheduler::Place, scrubs::Purpose};

const REMOVED_AT_ONCE: usize = 256;

impl State {
    /// Sets the clock. `elapsed` is how long the leader has been at work since it was last set.
    pub fn advance(&mut self, now: Time, elapsed: Duration) {
        let base = &mut self.data.base;
        match base.cx.clock.advance(now, elapsed) {
            Some(Jump::Ahead) => self.drop_idle_doubt(),
            Some(Jump::Back)
                if base.catalog().totals().ended_versions() > 0
                    || !base.catalog().collections().removed().is_empty() =>
            {
                base.history.horizons.note_clock_set_back(base.moment());
                base.history.expiries.schedule_all();
            }
            Some(Jump::Back) | None => {}
        }
    }

    /// Whether the clock's jump holds up something that a user has asked for.
    pub fn is_jump_in_the_way(&self) -> bool {
        let Data { base, rules } = &self.data;
        let clock = &base.cx.clock;
        clock.is_in_doubt()
            && (rules.can_jump_expire_any(clock)
                || base.accounts.forgets_a_token_between(clock.undoubted_now(), clock.now())
                || self.kinds.mirrors.does_any_prune_by_age()
                || base.can_jump_expire_history(base.accounts.longest_keep())
                || base.accounts.is_any_becoming_mutable(clock))
    }

    /// Trusts a clock that has jumped, if there is nothing that the jump could end.
    fn drop_idle_doubt(&mut self) {
        let base = self.base();
        if base.cx.clock.is_in_doubt()
            && !self.is_jump_in_the_way()
            && !base.can_jump_expire_history(base.cx.settings.gc_grace)
        {
            self.data.base.trust_clock();
        }
    }

    fn tick_clock(&mut self) {
        let Data { base, rules } = &mut self.data;
        if base.cx.clock.is_note_due()
            && (rules.can_any_expire()
                || base.accounts.has_expiring_tokens()
                || self.kinds.mirrors.does_any_prune_by_age()
                || base.catalog().totals().ended_versions() > 0
                || base.accounts.is_any_becoming_mutable(&base.cx.clock))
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
        base.follow_backups();
        rules.tick(base);
        base.tasks.tick(&base.cx, &base.fleet, &mut base.locations);
        base.accounts.forget_expired_tokens(base.cx.clock.undoubted_now());
        base.history.views.close_lapsed(&base.cx);
        self.replies.expire(base.cx.now());
    }

    fn tick_location(&mut self, id: LocationId) {
        self.end_move_if_released(id);
        self.refresh_presence(id);
        if self.base().has_only_grace(id) && self.has_drain_nowhere_to_go(id) {
            self.data.base.history.evictions.set_wanted(id, u64::MAX);
        }
        let base = &mut self.data.base;
        base.give_way_if_crowded(id);
        base.reopen_if_drained(id);
        self.kinds.scrubs.start_if_due(base, id);
        if base.locations.is_gone(id) {
            base.tasks.remove_at(&Place::Location(id), REMOVED_AT_ONCE);
        }
    }

    /// Whether a location that is being drained has replicas left, and nothing is being done to move them.
    pub fn is_drain_held_up(&self, id: LocationId) -> bool {
        let Data { base, rules } = &self.data;
        let totals = base.catalog().totals();
        // Work at a location that is away or paused is no sign that the drain is getting anywhere.
        let is_working = |other: LocationId| {
            let is_verifying = base.verifications.is_waiting_at(other) || Purpose::Check.has_task(base, other);
            base.locations.obstacle(other).is_none() && (totals.replicas_at(other).pending.count > 0 || is_verifying)
        };
        base.locations.is_draining(id)
            && totals.replicas_at(id).all().count > 0
            && !rules.is_reviewing_location(id)
            && !base.sweeps.is_any_due(base.cx.now())
            && !base.locations.ids().into_iter().any(is_working)
    }

    /// Whether a drain is held up by more than a failure that may pass.
    fn has_drain_nowhere_to_go(&self, id: LocationId) -> bool {
        let locations = &self.base().locations;
        let is_failing = |other: LocationId| locations.is_online(other) && locations.last_failure(other).is_some();
        self.is_drain_held_up(id) && !locations.has_unheard() && !locations.ids().into_iter().any(is_failing)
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
