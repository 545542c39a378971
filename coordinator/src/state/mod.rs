//! Everything that the leader knows, put together from the modules that own it.
//!
//! A clone of it is a snapshot, and takes about a microsecond. [`dispatch`] runs the scheduler over every kind of task,
//! [`heartbeat`] takes the agents' word, and [`tick`] does what is due by the clock.

mod dispatch;
mod heartbeat;
mod tick;

use std::sync::Arc;

pub use dispatch::Dispatch;
use drover_catalog::{Budget, Catalog, Logged, StoredTable};

use drover_proto::Result;
use prost::Message;

use crate::{
    accounts::Caller,
    base::Base,
    collecting::Collecting,
    copying::Copying,
    data::Data,
    dumps::Dumps,
    mirrors::Mirrors,
    notices::Notices,
    replies::Replies,
    rules::{Rules, STEP_ENTRIES},
    scrubs::Scrubs,
    settings::Settings,
};

#[derive(Clone)]
pub struct State {
    pub data: Data,
    pub kinds: Kinds,
    pub replies: Replies,
    pub notices: Notices,
}

/// The kinds of task.
#[derive(Clone, Default)]
pub struct Kinds {
    copying: Copying,
    collecting: Collecting,
    pub scrubs: Scrubs,
    pub mirrors: Mirrors,
    pub dumps: Dumps,
}

impl Logged for State {
    fn catalog(&mut self) -> &mut Catalog {
        self.data.base.raw_catalog()
    }

    fn tables(&mut self) -> Vec<&mut dyn StoredTable> {
        let mut tables = self.data.base.tables();
        tables.extend(self.data.rules.tables());
        tables.extend([self.replies.table(), self.kinds.scrubs.table()]);
        tables.extend(self.kinds.mirrors.tables());
        tables.extend(self.kinds.dumps.tables());
        tables
    }
}

impl State {
    pub fn empty(settings: Arc<Settings>) -> Self {
        Self {
            data: Data { base: Base::new(settings), rules: Rules::default() },
            kinds: Kinds::default(),
            replies: Replies::default(),
            notices: Notices::default(),
        }
    }

    pub fn base(&self) -> &Base {
        &self.data.base
    }

    /// Makes a state that has only what is stored into a leader's. The clock must have been set.
    pub fn begin_term(&mut self, term: u64, seed: u64) {
        let base = &mut self.data.base;
        base.cx.begin_term(term, seed);
        base.begin_term();
        self.kinds.scrubs.begin_term(base);
        self.kinds.dumps.begin_term(base);
        self.catalog().read_holdings(&mut Budget::of(4 * STEP_ENTRIES));
    }

    /// Runs a request's `work`, unless it has changed something before. A repeat then gets the first answer.
    pub fn once<R: Message + Default>(
        &mut self,
        caller: &Caller,
        work: impl FnOnce(&mut Self) -> Result<R>,
    ) -> Result<R> {
        if let Some(response) = self.replies.earlier(caller) {
            return Ok(response);
        }
        let response = work(self)?;
        if self.base().cx.has_audit() {
            self.replies.keep(caller, &response, self.data.base.cx.now());
        }
        Ok(response)
    }

    /// Finishes a transaction, so that its consequences are in the same commit.
    pub fn settle(&mut self) {
        self.data.rules.settle(&mut self.data.base);
        self.data.base.settle();
    }

    /// Does a bounded step of the work that goes through entries, and says whether more is waiting.
    pub fn work_on_entries(&mut self) -> bool {
        let Data { base, rules } = &mut self.data;
        let has_more_to_judge = rules.judge_some(base);
        let has_more_to_sweep = rules.sweep_some(base);
        let has_more_to_expire = rules.expire_some(base);
        let has_more_to_free = base.give_way_some(Budget::of(STEP_ENTRIES));
        let has_more_to_read = base.raw_catalog().read_holdings(&mut Budget::of(STEP_ENTRIES));
        has_more_to_judge || has_more_to_sweep || has_more_to_expire || has_more_to_free || has_more_to_read
    }
}
