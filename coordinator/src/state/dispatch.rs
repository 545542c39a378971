//! Runs the scheduler over every kind of task: has each plan, starts what may start, and hands reports back.

use drover_catalog::ids::TaskId;
use drover_proto::{Fault, Result, v1::*};

use super::{Kinds, State};
use crate::{
    base::Base,
    context::parse_id,
    data::{Ending, TaskKind},
    page,
    replicas::BATCH_REPLICAS,
    scheduler::{Kind, Request, Task},
};

/// An order to send, once the attempt that it belongs to is committed.
#[derive(Clone, Debug)]
pub struct Dispatch {
    pub task: TaskId,
    pub attempt: u32,
    pub kind: Kind,
    pub agent: String,
    pub endpoint: Endpoint,
    pub request: Request,
}

impl Kinds {
    fn all(&mut self) -> [&mut dyn TaskKind; 5] {
        [&mut self.copying, &mut self.collecting, &mut self.scrubs, &mut self.mirrors, &mut self.dumps]
    }

    pub(super) fn of(&self, task: &Task) -> &dyn TaskKind {
        match task.kind() {
            Kind::Dedup => &self.copying,
            Kind::Collect => &self.collecting,
            Kind::Scrub => &self.scrubs,
            Kind::Snapshot | Kind::Step | Kind::Prune => &self.mirrors,
            Kind::Dump | Kind::Load => &self.dumps,
        }
    }

    fn of_mut(&mut self, task: &Task) -> &mut dyn TaskKind {
        match task.kind() {
            Kind::Dedup => &mut self.copying,
            Kind::Collect => &mut self.collecting,
            Kind::Scrub => &mut self.scrubs,
            Kind::Snapshot | Kind::Step | Kind::Prune => &mut self.mirrors,
            Kind::Dump | Kind::Load => &mut self.dumps,
        }
    }
}

/// Begins the next attempt at a task, or removes the task if nothing is left of it.
fn start_task(base: &mut Base, kinds: &Kinds, id: TaskId, agent: String) -> Option<Dispatch> {
    let task = base.tasks.get(id)?;
    let kind = task.kind();
    let attempt = task.attempt + 1;
    let Some(request) = kinds.of(task).request(base, task, Order { term: base.cx.term(), task: id.0, attempt }) else {
        base.tasks.remove(id);
        return None;
    };
    let endpoint = base.fleet.agents().get(&agent)?.endpoint();
    base.tasks.start(&base.cx, id, agent.clone());
    Some(Dispatch { task: id, attempt, kind, agent, endpoint, request })
}

impl State {
    /// Plans new tasks, and starts as many as the cluster's and the agents' limits allow, oldest first.
    pub fn schedule(&mut self) -> Vec<Dispatch> {
        self.data.base.follow_search();
        if self.base().awaits_newer_backup() {
            return Vec::new();
        }
        for kind in self.kinds.all() {
            kind.plan(&mut self.data);
        }
        let base = &mut self.data.base;
        let is_held = |task: &Task| self.kinds.of(task).hold(base, task).is_some();
        let mut orders = Vec::new();
        let mut items = 0;
        for start in base.tasks.startable(&base.cx, &base.fleet, &base.locations, is_held) {
            // An order takes time for each of its items. The commit of those so far brings on the next round.
            if items >= BATCH_REPLICAS as u64 {
                break;
            }
            items += base.tasks.get(start.task).map_or(0, |task| task.summary.items);
            orders.extend(start_task(base, &self.kinds, start.task, start.agent));
        }
        orders
    }

    /// Takes an agent's answer to an order.
    pub fn take_answer(&mut self, task: TaskId, attempt: u32, answer: Result<()>) {
        let base = &mut self.data.base;
        base.tasks.take_answer(&base.cx, &mut base.locations, task, attempt, answer);
    }

    pub fn report(&mut self, agent: &str, request: ReportRequest) -> Result<ReportResponse> {
        let ReportRequest { task, attempt, outcome } = request;
        let id = TaskId(task);
        let tasks = &self.data.base.tasks;
        if tasks.get(id).is_some_and(|task| task.agent != agent) {
            return Err(Fault::denied(format!("task {id} is not agent {agent}'s")));
        }
        let superseded = || Fault::refused(format!("attempt {attempt} at task {id} is done or superseded"));
        let task = tasks.running_attempt(id, attempt).ok_or_else(superseded)?.clone();
        let outcome = outcome.ok_or_else(|| Fault::invalid("a report needs an outcome"))?;
        tracing::debug!(task = %id, agent, "{} reported", task.kind());

        let ending = self.kinds.of_mut(&task).finish(&mut self.data, &task, outcome)?;
        let base = &mut self.data.base;
        match ending {
            Ending::Done => {
                base.tasks.remove(id);
                base.tasks.count_done(task.kind());
            }
            Ending::Retry(fault) => base.tasks.fail(&base.cx, &mut base.locations, id, &fault),
        }
        Ok(ReportResponse {})
    }

    fn task_info(&self, task: &Task) -> TaskInfo {
        let base = self.base();
        let kind = self.kinds.of(task);
        // A task of a dump or load that has had its one attempt waits for nothing, and shows why that failed.
        let is_spent = matches!(task.kind(), Kind::Dump | Kind::Load) && task.attempt > 0;
        let obstacle =
            if is_spent { None } else { kind.hold(base, task).map(String::from).or_else(|| base.task_obstacle(task)) };
        base.task_info(task, kind.subject(base, task), base.task_trouble(task, obstacle))
    }

    pub fn list_tasks(&self, request: ListTasksRequest) -> Result<ListTasksResponse> {
        let show = |task: &Task| Some(self.task_info(task));
        let page = page::of_table(self.base().tasks.all(), request.page_size, &request.page_token, show)?;
        Ok(ListTasksResponse { tasks: page.items, next_page_token: page.next_token })
    }

    pub fn get_task(&self, request: GetTaskRequest) -> Result<GetTaskResponse> {
        let missing =
            || Fault::not_found(format!("there is no task {}; a task is forgotten once it is done", request.id));
        let task = self.base().tasks.get(parse_id(&request.id)?).ok_or_else(missing)?;
        Ok(GetTaskResponse { task: Some(self.task_info(task)) })
    }
}
