//! The calls about rules that take more than one step.

use drover_proto::{Result, v1::*};
use drover_values::Name;

use super::{backups, session::Session};
use crate::state::State;

pub async fn add(session: &Session, request: AddRuleRequest) -> Result<AddRuleResponse> {
    let caller = session.caller.clone();
    let planned = request.clone();
    let plan =
        move |State { data, .. }: &mut State| Ok(data.rules.plan_add(&data.base, &caller, &planned, &mut rand::rng()));
    let ahead = session.leader.scan(plan).await?;
    session.transact_once(|State { data, .. }| data.rules.add(&mut data.base, &session.caller, request, &ahead)).await
}

pub async fn update(session: &Session, request: UpdateRuleRequest) -> Result<UpdateRuleResponse> {
    let caller = session.caller.clone();
    let planned = request.clone();
    let plan = move |State { data, .. }: &mut State| {
        Ok(data.rules.plan_update(&data.base, &caller, &planned, &mut rand::rng()))
    };
    let ahead = session.leader.scan(plan).await?;
    session
        .transact_once(|State { data, .. }| data.rules.update(&mut data.base, &session.caller, request, &ahead))
        .await
}

pub async fn retry(session: &Session, request: RetryRuleRequest) -> Result<RetryRuleResponse> {
    let mut next = Some(Name::default());
    while let Some(from) = next {
        let resend = |State { data, .. }: &mut State| {
            data.rules.resend_archived(&mut data.base, &session.caller, &request.id, &from)
        };
        next = session.transact(resend).await?;
    }
    session.transact_once(|State { data, .. }| data.rules.retry(&mut data.base, &session.caller, request)).await
}

pub async fn wait(session: &Session, request: WaitRuleRequest) -> Result<WaitRuleResponse> {
    let look = |State { data, .. }: &State| data.rules.info_of(&data.base, &request.id);
    let rule = session.wait(request.wait_millis, look, |rule| rule.state() == RuleState::Ok).await?;
    // For a program that knows nothing of backups. One that must be sure of them calls WaitBackup.
    if rule.state() == RuleState::Ok && request.wait_millis > 0 {
        backups::wait(session, WaitBackupRequest { wait_millis: request.wait_millis, ..Default::default() }).await?;
    }
    Ok(WaitRuleResponse { rule: Some(rule) })
}
