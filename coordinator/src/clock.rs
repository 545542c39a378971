//! Keeps a wrong clock from destroying anything.
//!
//! The leader notes the time now and then. When its clock is far ahead of that note, it cannot tell a jump from a long
//! stop. So what time would end goes by the clock as it was before, until the clock is set back or an admin accepts it.

use std::time::Duration;

use drover_proto::{
    Result,
    units::{Span, Time},
    v1::{AcceptClockRequest, AcceptClockResponse},
};

use crate::{
    accounts::{Caller, TokenRecord},
    rules::Rule,
    state::State,
};

const LARGE_JUMP: Span = Span(Duration::from_secs(12 * 3600));
/// Seldom, and only while something can expire, because an idle cluster should write next to nothing.
const NOTE_EVERY: Span = Span(Duration::from_secs(3600));

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Clock {
    #[prost(message, required, tag = "1")]
    noted: Time,
    /// How far the clock has jumped ahead, while that is in doubt. Otherwise 0.
    #[prost(uint64, tag = "2")]
    lead_millis: u64,
    /// What the clock said just after the jump.
    #[prost(message, required, tag = "3")]
    jumped_to: Time,
}

impl Clock {
    pub fn at(now: Time) -> Self {
        Self { noted: now, ..Self::default() }
    }
}

/// Both clocks at the leader's last look.
#[derive(Clone, Copy)]
pub struct Reading {
    time: Time,
    uptime: Duration,
}

fn can_expire(rule: &Rule) -> bool {
    !rule.removed && !rule.locked && rule.expires.is_some()
}

impl State {
    /// Compares the clock with what it should say by now. Nothing may act on a new time before this has seen it.
    pub fn watch_clock(&mut self) {
        let mut clock = *self.cluster.clock.get_or_insert(Clock::at(self.now));
        let last = self.live.clock.replace(Reading { time: self.now, uptime: self.live.uptime });
        let expected = last.map_or(clock.noted, |last| last.time + Span(self.live.uptime - last.uptime));
        let ahead = self.now.since(expected);
        let behind = expected.since(self.now);
        if ahead > LARGE_JUMP {
            tracing::warn!("the clock is {ahead} ahead of where it was");
            clock = Clock { noted: self.now, lead_millis: clock.lead_millis + ahead.millis(), jumped_to: self.now };
        } else if behind > NOTE_EVERY {
            let lead = Span::from_millis(clock.lead_millis.saturating_sub(behind.millis()));
            clock.lead_millis = if lead > LARGE_JUMP { lead.millis() } else { 0 };
            clock.noted = self.now;
        }
        self.cluster.clock = Some(clock);
        if ahead > LARGE_JUMP {
            self.drop_idle_doubt();
        }
    }

    /// Notes the time now and then.
    pub fn tend_clock(&mut self) {
        if let Some(clock) = self.cluster.clock
            && self.now.since(clock.noted) > NOTE_EVERY
            && self.has_anything_that_ages()
        {
            self.cluster.clock = Some(Clock { noted: self.now, ..clock });
        }
        self.drop_idle_doubt();
    }

    fn drop_idle_doubt(&mut self) {
        if self.doubts_clock() && !self.jump_can_end_anything() {
            self.trust_clock();
        }
    }

    fn trust_clock(&mut self) {
        self.cluster.clock = Some(Clock::at(self.now));
    }

    pub fn doubts_clock(&self) -> bool {
        self.cluster.clock.is_some_and(|clock| clock.lead_millis > 0)
    }

    /// The time by the clock as it was before any jump that is in doubt.
    pub fn undoubted_now(&self) -> Time {
        Time(self.now.0 - self.cluster.clock.map_or(0, |clock| clock.lead_millis as i64))
    }

    fn predates_jump(&self, rule: &Rule) -> bool {
        self.cluster.clock.is_some_and(|clock| rule.created < clock.jumped_to)
    }

    /// A rule goes by the clock under which it was made.
    pub fn has_expired(&self, rule: &Rule) -> bool {
        let now = if self.predates_jump(rule) { self.undoubted_now() } else { self.now };
        rule.expires.is_some_and(|expires| expires <= now)
    }

    fn has_anything_that_ages(&self) -> bool {
        self.rules.values().any(can_expire)
            || self.tokens.values().any(|token| !token.join && token.expires.is_some())
            || self.mirrors.values().any(|mirror| mirror.prunes_by_age())
    }

    fn jump_can_end_anything(&self) -> bool {
        let is_token_at_stake = |token: &TokenRecord| {
            !token.join && token.is_long_expired(self.now) && !token.is_long_expired(self.undoubted_now())
        };
        self.rules.values().any(|rule| can_expire(rule) && self.predates_jump(rule))
            || self.tokens.values().any(is_token_at_stake)
            || self.mirrors.values().any(|mirror| mirror.prunes_by_age())
    }

    /// The question for status.
    pub fn clock_question(&self) -> Option<String> {
        let lead = self.now.since(self.undoubted_now());
        self.doubts_clock().then(|| {
            format!(
                "the leader's clock has jumped {lead} ahead, to {}, so the expiry of rules and the pruning of \
                 snapshots by age wait; set the clock right or, if it is right, run `drover clock accept`",
                self.now
            )
        })
    }

    pub fn accept_clock(&mut self, _: &Caller, request: AcceptClockRequest) -> Result<AcceptClockResponse> {
        let is_due = |rule: &&Rule| can_expire(rule) && rule.expires <= Some(self.now);
        let response = AcceptClockResponse {
            time_ms: self.now.0,
            jump_millis: self.now.since(self.undoubted_now()).millis(),
            expiring_rules: self.rules.values().filter(is_due).map(|rule| rule.id.to_string()).collect(),
        };
        if !request.dry_run && self.doubts_clock() {
            self.trust_clock();
            self.audit(self.now);
        }
        Ok(response)
    }

    /// Whether the time for another try has come. One that is further off than any pause was set by a wrong clock.
    pub fn is_time_to_retry(&self, next_try: Time) -> bool {
        next_try <= self.now || next_try > self.now + self.settings.retry_most + NOTE_EVERY
    }

    /// Whether a stored time was read from a clock that was ahead.
    pub fn is_in_the_future(&self, time: Time) -> bool {
        time > self.now + NOTE_EVERY
    }
}
