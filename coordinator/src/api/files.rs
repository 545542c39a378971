//! The calls about files that take more than one step.

use std::time::Duration;

use drover_proto::{Fault, Result, v1::*};
use drover_text::Escaped;
use tokio::time::{Instant, sleep};

use super::{
    history,
    session::{LONGEST_WAIT_MILLIS, Session},
};
use crate::{
    files::{self, Removal},
    past,
    rules::PlannedAhead,
    state::State,
};

/// How often a put looks whether history has made room for it.
const ROOM_PAUSE: Duration = Duration::from_millis(200);

/// Every put of a single file asks for its name. That needs no thread of its own.
pub async fn list(session: &Session, request: ListFilesRequest) -> Result<ListFilesResponse> {
    let snapshot = session.leader.snapshot()?;
    if files::lists_one_at_most(snapshot.base(), &request) {
        return files::list_files(&snapshot.data, request);
    }
    drover_net::blocking(move || past::list_files(&snapshot.data, request)).await
}

async fn plan_rule(session: &Session, request: &BeginPutRequest) -> Result<PlannedAhead> {
    if !request.tree || request.rule.is_none() {
        return Ok(PlannedAhead::default());
    }
    let caller = session.caller.clone();
    let request = request.clone();
    session.leader.scan(move |state| Ok(files::plan_begin_put(&state.data, &caller, &request, &mut rand::rng()))).await
}

pub async fn begin_put(session: &Session, request: BeginPutRequest) -> Result<BeginPutResponse> {
    let ahead = plan_rule(session, &request).await?;
    {
        let mut snapshot = session.leader.snapshot()?;
        if files::only_checks(snapshot.base(), &request) {
            return files::begin_put(&mut snapshot.data, &session.caller, request, &ahead);
        }
    }
    let begin = |state: &mut State, ahead: &PlannedAhead| {
        files::begin_put(&mut state.data, &session.caller, request.clone(), ahead)
    };
    let mut response = session.transact_once(|state| begin(state, &ahead)).await?;
    loop {
        // The caller lists the dataset next, and must find every file that is there already.
        let is_adopting = |state: &State| Ok(files::is_adopting(&state.data, &request.name));
        while session.wait(LONGEST_WAIT_MILLIS, is_adopting, |is_adopting| !is_adopting).await? {}
        if !request.tree || request.rule.is_none() || !response.rule_id.is_empty() {
            return Ok(response);
        }
        let ahead = plan_rule(session, &request).await?;
        response = session.transact(|state| begin(state, &ahead)).await?;
    }
}

pub async fn plan_upload(session: &Session, request: PlanUploadRequest) -> Result<PlanUploadResponse> {
    let deadline = Instant::now() + Duration::from_millis(LONGEST_WAIT_MILLIS.into());
    loop {
        let plan = |state: &mut State| {
            let answer = files::plan_upload(&mut state.data, &session.caller, request.clone())?;
            Ok((answer.into_result(), state.base().history.evictions.is_any_under_way()))
        };
        match session.transact(plan).await? {
            // Freeing a disk can take longer than a client goes on trying.
            (Err(fault), true) if fault.is_transient() && Instant::now() < deadline => sleep(ROOM_PAUSE).await,
            (answer, _) => return answer,
        }
    }
}

/// How far a transaction has brought a removal.
enum Progress {
    Done(RemoveResponse),
    Partly(Box<Removal>),
    /// It is too large to check in a transaction.
    Unchecked,
}

/// Does the next step of a removal. Without one that has been checked, it checks the request if that is small.
fn remove_some(
    session: &Session,
    state: &mut State,
    request: &RemoveRequest,
    checked: Option<Removal>,
) -> Result<Progress> {
    if let Some(response) = state.replies.earlier(&session.caller) {
        return Ok(Progress::Done(response));
    }
    let checked = match checked {
        Some(removal) => Some(removal),
        None => Removal::plan_if_small(&state.data, &session.caller, request)?,
    };
    let Some(mut removal) = checked else { return Ok(Progress::Unchecked) };
    if request.dry_run {
        return Ok(Progress::Done(removal.summary));
    }
    if let Some(first) = request.names.first() {
        state.data.base.cx.audit(format_args!("{} names from {}", request.names.len(), Escaped(first)));
    }
    removal.step(&mut state.data, &session.caller)?;
    if !removal.is_done() {
        return Ok(Progress::Partly(Box::new(removal)));
    }
    if !request.purge {
        session.keep_reply(state, &removal.summary);
    }
    Ok(Progress::Done(removal.summary))
}

pub async fn remove(session: &Session, request: RemoveRequest) -> Result<RemoveResponse> {
    if request.only_old && !request.purge {
        return Err(Fault::invalid("only a purge can be for the old versions alone"));
    }
    if !request.purge {
        return remove_names(session, &request).await;
    }
    if let Some(response) = session.leader.change(|state| state.replies.earlier(&session.caller)).await? {
        return Ok(response);
    }
    let caller = session.caller.clone();
    let checked = request.clone();
    let check = move |state: &mut State| {
        past::check_purge(state.base(), &caller, &checked)?;
        checked.dry_run.then(|| history::try_purge(state, &caller, &checked)).transpose()
    };
    if let Some(tried) = session.leader.scan(check).await? {
        return Ok(tried);
    }
    let removed = if request.only_old { RemoveResponse::default() } else { remove_names(session, &request).await? };
    history::purge(session, request, removed).await
}

async fn remove_names(session: &Session, request: &RemoveRequest) -> Result<RemoveResponse> {
    let mut checked = None;
    loop {
        checked = Some(match session.transact(|state| remove_some(session, state, request, checked)).await? {
            Progress::Done(response) => return Ok(response),
            Progress::Partly(removal) => *removal,
            Progress::Unchecked => {
                let caller = session.caller.clone();
                let request = request.clone();
                session.leader.scan(move |state| Removal::plan(&state.data, &caller, &request)).await?
            }
        });
    }
}
