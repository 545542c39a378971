//! The leader's time, and what keeps a wrong clock from destroying anything.
//!
//! The leader notes the time now and then. When its clock is far ahead of that note, it cannot tell a jump from a long
//! stop. So what time would end goes by the clock as it was before, until the clock is set back or an admin accepts it.

use std::time::Duration;

use drover_catalog::{StoredTable, Table, record};
use drover_proto::units::{Span, Time};

const LARGE_JUMP: Span = Span(Duration::from_secs(12 * 3600));
/// Seldom, and only while something can expire, because an idle cluster should write next to nothing.
const NOTE_EVERY: Span = Span(Duration::from_secs(3600));

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct ClockNote {
    #[prost(message, required, tag = "1")]
    noted: Time,
    /// How far the clock has jumped ahead, while that is in doubt. Otherwise 0.
    #[prost(uint64, tag = "2")]
    lead_millis: u64,
    /// What the clock said just after the jump.
    #[prost(message, required, tag = "3")]
    jumped_to: Time,
}

record!(ClockNote, "clock");

impl ClockNote {
    fn at(now: Time) -> Self {
        Self { noted: now, ..Self::default() }
    }
}

/// A change of the clock that is too large to be its passing.
#[derive(Clone, Copy, PartialEq)]
pub enum Jump {
    Ahead,
    Back,
}

#[derive(Clone, Default)]
pub struct Clock {
    now: Time,
    uptime: Duration,
    /// Whether it has been set in this term.
    is_running: bool,
    note: Table<ClockNote>,
}

impl Clock {
    pub(super) fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.note
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// How long this leader has led. It does not jump with the clock, nor while the process is frozen.
    pub fn uptime(&self) -> Duration {
        self.uptime
    }

    /// Gives a snapshot the time at which it is read.
    pub fn set_for_reading(&mut self, now: Time) {
        self.now = now;
    }

    /// Sets the time, and compares it with what the clock should say after `elapsed`. Nothing
    /// may act on a new time before this has seen it.
    pub fn advance(&mut self, now: Time, elapsed: Duration) -> Option<Jump> {
        let mut note = self.note.get(&()).copied().unwrap_or(ClockNote::at(now));
        let expected = if self.is_running { self.now + Span(elapsed) } else { note.noted };
        self.now = now;
        self.uptime += elapsed;
        self.is_running = true;

        let ahead = now.since(expected);
        let behind = expected.since(now);
        if ahead > LARGE_JUMP {
            tracing::warn!("the clock is {ahead} ahead of where it was");
            note = ClockNote { noted: now, lead_millis: note.lead_millis + ahead.millis(), jumped_to: now };
        } else if behind > NOTE_EVERY {
            let lead = Span::from_millis(note.lead_millis.saturating_sub(behind.millis()));
            note.lead_millis = if lead > LARGE_JUMP { lead.millis() } else { 0 };
            note.noted = now;
        }
        self.note.insert(note);
        if ahead > LARGE_JUMP { Some(Jump::Ahead) } else { (behind > NOTE_EVERY).then_some(Jump::Back) }
    }

    pub fn is_note_due(&self) -> bool {
        self.now.since(self.note.value().noted) > NOTE_EVERY
    }

    pub fn note_the_time(&mut self) {
        self.note.update_value(|note| note.noted = self.now);
    }

    /// Ends the doubt about a jump.
    pub fn trust(&mut self) {
        self.note.insert(ClockNote::at(self.now));
    }

    pub fn is_in_doubt(&self) -> bool {
        self.note.value().lead_millis > 0
    }

    /// The time by the clock as it was before any jump that is in doubt.
    pub fn undoubted_now(&self) -> Time {
        Time(self.now.0 - self.note.value().lead_millis as i64)
    }

    /// How far it has jumped, while that is in doubt.
    pub fn jump(&self) -> Span {
        self.now.since(self.undoubted_now())
    }

    pub fn since_jump(&self) -> Span {
        self.now.since(self.note.value().jumped_to)
    }

    pub fn predates_jump(&self, time: Time) -> bool {
        time < self.note.value().jumped_to
    }

    /// A stored time after this was read from a clock that was ahead.
    pub fn horizon(&self) -> Time {
        self.now + NOTE_EVERY
    }

    pub fn is_in_the_future(&self, time: Time) -> bool {
        time > self.horizon()
    }
}
