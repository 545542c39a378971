//! The calls about history that take more than one step.

use drover_catalog::transact;
use drover_proto::{Fault, Result, v1::*};
use drover_text::Escaped;
use drover_values::Name;
use prost::Message;
use tokio::sync::mpsc;

use super::session::Session;
use crate::{
    accounts::Caller,
    data::Data,
    files::Removal,
    past::{self, Batch, Editor, Edits, View},
    state::State,
};

/// Opens a view of a name.
async fn open(session: &Session, name: &[u8], at: Option<When>) -> Result<(View, OpenViewResponse)> {
    let id = rand::random();
    let mut past = None;
    if let Some(when) = at {
        let name = name.to_vec();
        past = Some(session.leader.scan(move |state| View::at(state.base(), &name, &when, id)).await?);
    }
    let open = |State { data, .. }: &mut State| {
        let view = past.map_or_else(|| View::of_now(&data.base, name, id), Ok)?;
        view.keep(&mut data.base, &session.caller.account)?;
        let description = view.describe(&data.base);
        Ok((view, description))
    };
    session.transact(open).await
}

pub async fn open_view(session: &Session, request: OpenViewRequest) -> Result<OpenViewResponse> {
    let (_, description) = open(session, &request.name, request.at).await?;
    Ok(description)
}

/// A request that is planned as edits.
struct Editing<'a> {
    session: &'a Session,
    dry_run: bool,
    /// What the audit log says of it.
    what: String,
    /// It is kept open until the end.
    view: Option<View>,
}

/// Applies a plan to a snapshot, where it has no effect.
fn try_out(
    state: &mut State,
    caller: &Caller,
    plan: impl FnOnce(&Data, &Caller, &mut Edits) -> Result<()>,
) -> Result<Editor> {
    let before = state.data.clone();
    let mut editor = Editor::new(caller, true);
    let mut apply = |batch: Batch| {
        let apply_and_settle = |state: &mut State| {
            editor.apply(&mut state.data, batch.edits);
            state.settle();
            Ok::<_, Fault>(())
        };
        transact(state, apply_and_settle).map(drop)
    };
    Edits::planned_by(|edits| plan(&before, caller, edits), &mut apply)?;
    Ok(editor)
}

impl Editing<'_> {
    /// Runs `plan` on a snapshot, and applies each batch of it in a transaction.
    async fn run<R: Message>(
        self,
        plan: impl FnOnce(&Data, &Caller, &mut Edits) -> Result<()> + Send + 'static,
        respond: impl Fn(&Editor) -> R,
    ) -> Result<R> {
        let caller = self.session.caller.clone();
        let response = if self.dry_run {
            self.session.leader.scan(move |state| try_out(state, &caller, plan)).await.map(|editor| respond(&editor))
        } else {
            let (sender, batches) = mpsc::channel(1);
            let mut send =
                move |batch| sender.blocking_send(batch).map_err(|_| Fault::aborted("the request has ended"));
            let plan = move |state: &mut State| Edits::planned_by(|edits| plan(&state.data, &caller, edits), &mut send);
            let (planned, applied) = tokio::join!(self.session.leader.scan(plan), self.apply(batches, respond));
            applied
                .transpose()
                .unwrap_or_else(|| Err(planned.err().unwrap_or_else(|| Fault::internal("the plan has no end"))))
        };
        if let Some(view) = &self.view {
            self.session.leader.change(|state| state.data.base.history.views.close(view.id())).await?;
        }
        response
    }

    /// Returns `None` if the plan has failed.
    async fn apply<R: Message>(
        &self,
        mut batches: mpsc::Receiver<Batch>,
        respond: impl Fn(&Editor) -> R,
    ) -> Result<Option<R>> {
        let session = self.session;
        let mut editor = Editor::new(&session.caller, false);
        while let Some(Batch { edits, is_last }) = batches.recv().await {
            let step = |state: &mut State| {
                if let Some(view) = &self.view {
                    view.keep(&mut state.data.base, &session.caller.account)?;
                }
                editor.apply(&mut state.data, edits);
                state.data.base.cx.audit(&self.what);
                let response = is_last.then(|| respond(&editor));
                if let Some(response) = &response {
                    session.keep_reply(state, response);
                }
                Ok(response)
            };
            if let Some(response) = session.transact(step).await? {
                return Ok(Some(response));
            }
        }
        Ok(None)
    }
}

pub async fn restore(session: &Session, request: RestoreFilesRequest) -> Result<RestoreFilesResponse> {
    let RestoreFilesRequest { name, at, dry_run } = request;
    let mut view = None;
    if at.is_some() {
        view = Some(open(session, &name, at).await?.0);
    }
    let editing = Editing { session, dry_run, what: Escaped(&name).to_string(), view: view.clone() };
    let plan = move |data: &Data, caller: &Caller, edits: &mut Edits| match &view {
        Some(view) => past::plan_rollback(data, caller, &name, view, edits),
        None => past::plan_undelete(data, caller, &name, edits),
    };
    editing.run(plan, |editor| RestoreFilesResponse { report: Some(editor.report()) }).await
}

pub async fn move_files(session: &Session, request: MoveFilesRequest) -> Result<MoveFilesResponse> {
    let from = Name::parse_trimmed(&request.from)?;
    let to = {
        let state = session.leader.durable()?;
        past::destination(state.base(), &from, state.base().catalog().has_file(from.as_bytes()), &request.to)?
    };
    let name = to.to_wire();
    let editing = Editing { session, dry_run: request.dry_run, what: format!("{from} to {to}"), view: None };
    let plan = move |data: &Data, caller: &Caller, edits: &mut Edits| past::plan_move(data, caller, &from, &to, edits);
    editing.run(plan, |editor| MoveFilesResponse { report: Some(editor.report()), name: name.clone() }).await
}

pub async fn copy_files(session: &Session, request: CopyFilesRequest) -> Result<CopyFilesResponse> {
    let from = Name::parse_trimmed(&request.from)?;
    let (view, description) = open(session, from.as_bytes(), request.at).await?;
    let to = past::destination(session.leader.durable()?.base(), &from, description.file.is_some(), &request.to)?;
    let name = to.to_wire();
    let editing =
        Editing { session, dry_run: request.dry_run, what: format!("{from} to {to}"), view: Some(view.clone()) };
    let plan =
        move |data: &Data, caller: &Caller, edits: &mut Edits| past::plan_copy(data, caller, &from, &view, &to, edits);
    editing.run(plan, |editor| CopyFilesResponse { report: Some(editor.report()), name: name.clone() }).await
}

fn with_purged(removed: RemoveResponse, editor: &Editor) -> RemoveResponse {
    let Editor { purged_versions, purged_snapshots, .. } = *editor;
    RemoveResponse { purged_versions, purged_snapshots, kept_for_millis: 0, ..removed }
}

/// What a removal with a purge would do.
pub fn try_purge(state: &mut State, caller: &Caller, request: &RemoveRequest) -> Result<RemoveResponse> {
    let mut removed = RemoveResponse::default();
    if !request.only_old {
        let mut removal = Removal::plan(&state.data, caller, request)?;
        while !removal.is_done() {
            transact(state, |state| removal.step(&mut state.data, caller))?;
        }
        removed = removal.summary;
    }
    let editor = try_out(state, caller, |data, _, edits| past::plan_purge(&data.base, request, edits))?;
    Ok(with_purged(removed, &editor))
}

/// Forgets the history of a request's names. `removed` is what their removal has done.
pub async fn purge(session: &Session, request: RemoveRequest, removed: RemoveResponse) -> Result<RemoveResponse> {
    let first = request.names.first().map(|name| Escaped(name).to_string()).unwrap_or_default();
    let what = format!("purged the history of {} names from {first}", request.names.len());
    let plan = move |data: &Data, _: &Caller, edits: &mut Edits| past::plan_purge(&data.base, &request, edits);
    let respond = |editor: &Editor| with_purged(removed, editor);
    Editing { session, dry_run: false, what, view: None }.run(plan, respond).await
}
