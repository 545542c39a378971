//! The coordinators' lives: they follow the log, take the leader's key, lead, and fall. This stands in for `candidate`,
//! `Leader` and the workers, which need a runtime. All that those call is the real code.

use std::{collections::VecDeque, pin::Pin, sync::Arc, time::Duration};

use bytes::Bytes;
use drover_proto::{Fault, Result, units::Time};
use rand::RngExt;

use super::{
    chance::SECOND,
    invariants::{self, Proposal},
    model::Model,
    network::{Call, MOST_DELAY, Message},
    world::{Event, World},
};
use crate::{
    leader::{
        backlog::Backlog,
        pipeline::{Batch, Pipeline, Writer},
    },
    metadata::{
        checkpoint::CheckpointWriter,
        fence::Authority,
        follower::{Follower, Progress, Recovered},
        layout::LEADER_KEY,
        log::LogWriter,
    },
    state::State,
    tests::calls,
    tests::sim::START,
};

const LOOK_EVERY: u64 = 3 * SECOND;
const LEASE: u64 = 5 * SECOND;

/// What a coordinator is waiting for the store to do.
pub type Job = Pin<Box<dyn Future<Output = Finished>>>;

pub enum Finished {
    Followed(Option<Box<Follower<State>>>),
    Recovered(Result<Box<Beginning>>),
    Appended { log: LogWriter, batch: Batch, log_bytes: Result<usize> },
    Checkpointed(Result<CheckpointWriter>),
}

pub struct Beginning {
    recovered: Recovered<State>,
    log: LogWriter,
    checkpoints: CheckpointWriter,
}

/// A message that may leave once its transaction is durable.
struct Held {
    sequence: u64,
    /// The last commit that its transaction saw or made.
    commit: u64,
    message: Message,
}

pub struct Term {
    number: u64,
    writer: Writer,
    pipeline: Pipeline,
    backlog: Backlog,
    /// As of the newest transaction.
    pub model: Model,
    pub newest: State,
    /// Each is away while a job uses it.
    log: Option<LogWriter>,
    checkpoints: Option<CheckpointWriter>,
    held: VecDeque<Held>,
    last_transaction: u64,
    is_serving: bool,
    is_work_scheduled: bool,
}

#[derive(Default)]
pub struct Coordinator {
    /// By how many milliseconds its clock is ahead.
    pub clock_error: i64,
    /// Counts its starts, so that the jobs of an earlier one are dropped.
    life: u64,
    follower: Option<Box<Follower<State>>>,
    /// It is following or recovering.
    is_reading: bool,
    /// The value that it has given the leader's key, while it believes that it holds that.
    pub claim: Option<Bytes>,
    pub term: Option<Term>,
}

impl World {
    pub fn clock_of(&self, node: usize) -> Time {
        Time(START.0 + self.now() as i64 + self.coordinators[node].clock_error)
    }

    /// The coordinator that really holds the leader's key.
    pub fn key_holder(&self) -> Option<usize> {
        let value = self.store.lock().pairs.get(LEADER_KEY).cloned()?;
        self.coordinators.iter().position(|coordinator| coordinator.claim.as_ref() == Some(&value))
    }

    /// The term of the coordinator that takes requests. One that has lost its lease takes none.
    pub fn leader(&self) -> Option<(usize, &Term)> {
        let node = self.key_holder()?;
        Some((node, self.coordinators[node].term.as_ref().filter(|term| term.is_serving)?))
    }

    /// Ends a coordinator's term or its process. Its key stays until the lease runs out.
    pub fn stop(&mut self, node: usize) {
        let old = std::mem::take(&mut self.coordinators[node]);
        self.coordinators[node] =
            Coordinator { clock_error: old.clock_error, life: old.life + 1, ..Default::default() };
        if let Some(claim) = old.claim {
            self.after(LEASE, Event::LeaseEnds(claim));
        }
    }

    pub fn end_lease(&mut self, claim: &Bytes) {
        let pairs = &mut self.store.lock().pairs;
        if pairs.get(LEADER_KEY) == Some(claim) {
            pairs.remove(LEADER_KEY);
        }
    }

    fn start_job(&mut self, node: usize, job: impl Future<Output = Finished> + 'static) {
        let life = self.coordinators[node].life;
        self.after(0, Event::Poll { node, life, job: Box::pin(job) });
    }

    pub fn poll_job(&mut self, node: usize, life: u64, mut job: Job) {
        if self.coordinators[node].life != life {
            return;
        }
        let polled = job.as_mut().poll(&mut std::task::Context::from_waker(std::task::Waker::noop()));
        let sent = std::mem::take(&mut self.store.lock().sent);
        for (time, write) in sent {
            self.after(time - self.now(), Event::Write(write));
        }
        match polled {
            std::task::Poll::Ready(finished) => self.finish_job(node, finished),
            std::task::Poll::Pending => {
                let wake_at = self.store.lock().wake_at;
                self.after(wake_at - self.now(), Event::Poll { node, life, job });
            }
        }
    }

    fn finish_job(&mut self, node: usize, finished: Finished) {
        let coordinator = &mut self.coordinators[node];
        match finished {
            Finished::Followed(follower) => {
                coordinator.follower = follower;
                coordinator.is_reading = false;
            }
            Finished::Recovered(Ok(beginning)) => self.begin_term(node, *beginning),
            Finished::Appended { log, batch, log_bytes: Ok(log_bytes) } => {
                let term = coordinator.term.as_mut().unwrap();
                term.backlog.add(&batch, log_bytes, log.end());
                term.pipeline.confirm(&batch);
                term.log = Some(log);
                term.is_serving = true;
                self.publish(node);
            }
            Finished::Checkpointed(Ok(writer)) => coordinator.term.as_mut().unwrap().checkpoints = Some(writer),
            Finished::Recovered(Err(fault))
            | Finished::Appended { log_bytes: Err(fault), .. }
            | Finished::Checkpointed(Err(fault)) => {
                // Any other fault would make a real coordinator exit.
                assert!(fault.is_transient() || self.key_holder() != Some(node), "a leader has met: {fault}");
                self.stop(node);
            }
        }
    }

    /// What a coordinator does every few seconds.
    pub fn look_around(&mut self, node: usize) {
        let pause = self.chance().between(1, 2 * LOOK_EVERY);
        self.after(pause, Event::Look(node));
        let coordinator = &self.coordinators[node];
        if coordinator.term.is_some() {
            return self.tick(node);
        }
        if coordinator.is_reading {
            return;
        }
        if self.store.lock().pairs.contains_key(LEADER_KEY) {
            self.follow(node);
        } else {
            self.take_key(node);
        }
    }

    fn follow(&mut self, node: usize) {
        let store = self.connection();
        let empty = State::empty(self.settings.clone());
        let follower = self.coordinators[node].follower.take();
        self.coordinators[node].is_reading = true;
        self.start_job(node, async move {
            let Some(mut follower) = follower else {
                return Finished::Followed(Follower::load(&*store, empty).await.ok().map(Box::new));
            };
            let can_go_on = match follower.catch_up(&*store).await {
                Ok(progress) => progress == Progress::CaughtUp,
                Err(fault) => fault.is_transient(),
            };
            Finished::Followed(can_go_on.then_some(follower))
        });
    }

    fn take_key(&mut self, node: usize) {
        let claim = Bytes::from(self.new_id().to_string());
        self.store.lock().pairs.insert(LEADER_KEY.into(), claim.clone());
        let authority = Authority::new(self.connection(), claim.clone());
        let empty = State::empty(self.settings.clone());
        let now = self.clock_of(node);
        let coordinator = &mut self.coordinators[node];
        coordinator.claim = Some(claim);
        coordinator.is_reading = true;
        let follower = coordinator.follower.take().map(|follower| *follower);
        let recover = async move {
            let recovered = Follower::recover(follower, &*authority.store, empty).await?;
            let log = LogWriter::open(authority.clone(), now).await?;
            log.check_ends_at(recovered.point)?;
            Ok(Box::new(Beginning { recovered, log, checkpoints: CheckpointWriter::open(authority).await? }))
        };
        self.start_job(node, async { Finished::Recovered(recover.await) });
    }

    fn begin_term(&mut self, node: usize, Beginning { recovered, log, checkpoints }: Beginning) {
        if self.key_holder() == Some(node) {
            self.truth.check_is_same(&recovered.state, "a new leader");
        } else if recovered.state.base().catalog().last_commit() != self.truth.state.base().catalog().last_commit() {
            // There is no model of an earlier state.
            return self.stop(node);
        }
        let seed = self.chance().rng.random();
        let mut state = recovered.state;
        state.data.rules.set_step_entries(self.step_entries);
        let (writer, change) = Writer::begin(state, log.term(), seed, self.clock_of(node));
        let (pipeline, first) = Pipeline::new(change);
        let mut model = self.truth.model.clone();
        model.set_clock(self.clock_of(node));
        self.coordinators[node].term = Some(Term {
            number: log.term(),
            writer,
            pipeline,
            backlog: Backlog::new(&first, recovered.unsaved, recovered.point),
            model,
            newest: State::clone(&first.snapshot.state),
            log: None,
            checkpoints: Some(checkpoints),
            held: VecDeque::new(),
            last_transaction: self.now(),
            is_serving: false,
            is_work_scheduled: false,
        });
        self.append(node, log, first);
    }

    fn append(&mut self, node: usize, mut log: LogWriter, batch: Batch) {
        let model = self.coordinators[node].term.as_ref().unwrap().model.clone();
        self.truth.propose(Proposal { writer: log.writer(), state: batch.snapshot.state.clone(), model });
        self.start_job(node, async move {
            let log_bytes = log.append(&batch.commit).await;
            Finished::Appended { log, batch, log_bytes }
        });
    }

    /// Sends what has become durable, and starts the next commit.
    fn publish(&mut self, node: usize) {
        let term = self.coordinators[node].term.as_mut().unwrap();
        let durable = term.pipeline.durable().sequence;
        let count = term.held.iter().take_while(|held| held.sequence <= durable).count();
        let released: Vec<_> = term.held.drain(..count).collect();
        let has_news = term.pipeline.take_news();
        if let Some(batch) = term.pipeline.take_batch() {
            let log = term.log.take().unwrap();
            self.append(node, log, batch);
        }
        if has_news {
            self.schedule_work(node);
        }
        for Held { commit, message, .. } in released {
            assert!(commit <= self.truth.commit(), "this rests on what is not in the log: {message:?}");
            self.release(message);
        }
    }

    fn release(&mut self, message: Message) {
        // An order that is lost, or whose answer is, ends in a timeout.
        if let Message::Order { term, order } = &message {
            let answer = Err(Fault::timed_out("its agent did not answer the order"));
            let timeout = Call::OrderAnswer { term: *term, task: order.task, attempt: order.attempt, answer };
            self.open_orders.insert((*term, order.task, order.attempt));
            self.after(MOST_DELAY / 2, Event::Arrival(Box::new(Message::ToLeader(timeout))));
        }
        self.send(message);
    }

    /// Runs a transaction. `messages` turns its result into what is sent once it is durable.
    fn transact<T>(
        &mut self,
        node: usize,
        work: impl FnOnce(&mut State, &mut Model) -> Result<T>,
        messages: impl FnOnce(Result<T>) -> Vec<Message>,
    ) {
        let now = self.now();
        let clock = self.clock_of(node);
        let term = self.coordinators[node].term.as_mut().unwrap();
        let elapsed = Duration::from_millis(now - std::mem::replace(&mut term.last_transaction, now));
        term.model.set_clock(clock);
        let (result, change) = term.writer.run(clock, elapsed, |state| work(state, &mut term.model));
        let sequence = term.pipeline.push(change);
        let before = std::mem::replace(&mut term.newest, term.writer.state().clone());
        term.model.note_drains(&term.newest);
        invariants::check_transaction(&before, &term.newest, &term.model);
        let commit = term.newest.base().catalog().last_commit().0;
        term.held.extend(messages(result).into_iter().map(|message| Held { sequence, commit, message }));
        self.publish(node);
    }

    fn change(&mut self, node: usize, work: impl FnOnce(&mut State)) {
        let work = |state: &mut State, _: &mut Model| {
            work(state);
            Ok(())
        };
        self.transact(node, work, |_| Vec::new());
    }

    pub fn serve(&mut self, call: Call) {
        let Some((node, &Term { number, .. })) = self.leader() else { return };
        match call {
            Call::Heartbeat { agent, request } => {
                let answer = |response| Message::HeartbeatAnswer { agent: agent.clone(), response };
                self.transact(
                    node,
                    |state, _| calls::heartbeat(state, &agent, request),
                    |result| Vec::from_iter(result.map(answer)),
                );
            }
            Call::Report { agent, request } => {
                let answer =
                    Message::ReportAnswer { agent: agent.clone(), task: request.task, attempt: request.attempt };
                self.transact(node, |state, _| state.report(&agent, request), |_| vec![answer]);
            }
            Call::OrderAnswer { term, task, attempt, answer } => {
                if self.open_orders.remove(&(term, task, attempt)) && term == number {
                    self.change(node, |state| state.take_answer(task, attempt, answer));
                }
            }
            Call::User { id, operation } => {
                let work = |state: &mut State, model: &mut Model| model.serve(state, id, &operation);
                self.transact(node, work, |answer| vec![Message::UserAnswer { id, answer }]);
            }
        }
    }

    fn tick(&mut self, node: usize) {
        if !self.coordinators[node].term.as_ref().is_some_and(|term| term.is_serving) {
            return;
        }
        // A leader that has lost its key finds that out sooner or later, also if it has nothing to commit.
        if self.key_holder() != Some(node) && self.chance().one_in(10) {
            return self.stop(node);
        }
        self.change(node, State::tick);
        if self.chance().one_in(20) {
            self.change(node, State::retry_drains);
            self.change(node, end_scrubs);
        }
        if self.chance().one_in(10) {
            self.start_checkpoint(node);
        }
        self.schedule_work(node);
    }

    fn schedule_work(&mut self, node: usize) {
        let term = self.coordinators[node].term.as_mut().unwrap();
        if !std::mem::replace(&mut term.is_work_scheduled, true) {
            let pause = self.chance().between(1, SECOND);
            self.after(pause, Event::Work(node));
        }
    }

    /// A step of the judge, and a round of the scheduler.
    pub fn work(&mut self, node: usize) {
        let Some(term) = self.coordinators[node].term.as_mut().filter(|term| term.is_serving) else { return };
        term.is_work_scheduled = false;
        let number = term.number;
        let mut has_more = false;
        self.change(node, |state| has_more = state.work_on_entries());
        let send = |order| Message::Order { term: number, order: Box::new(order) };
        self.transact(node, |state, _| Ok(state.schedule()), |orders| orders.into_iter().flatten().map(send).collect());
        if has_more {
            self.schedule_work(node);
        }
    }

    fn start_checkpoint(&mut self, node: usize) {
        let trims = !self.chance().one_in(3);
        let term = self.coordinators[node].term.as_mut().unwrap();
        let Some(mut writer) = term.checkpoints.take() else { return };
        let backlog = term.backlog.take();
        let write = async move {
            let position = backlog.point.position;
            backlog.save(&mut writer).await?;
            if trims {
                writer.trim_log(position).await?;
            }
            Ok(writer)
        };
        self.start_job(node, async { Finished::Checkpointed(write.await) });
    }

    pub fn connection(&self) -> Arc<super::store::Connection> {
        Arc::new(super::store::Connection { store: self.store.clone(), is_direct: false })
    }
}

/// Ends the scrubs that have verified every replica, with an inventory that finds nothing.
fn end_scrubs(state: &mut State) {
    for location in state.kinds.scrubs.awaiting_inventory(state.base()) {
        state.kinds.scrubs.finish_inventory(state.data.base.cx.now(), location, &Default::default());
    }
}
