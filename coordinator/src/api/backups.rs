//! The calls about the catalogue's backups.

use drover_proto::{Fault, Result, v1::*};
use drover_text::quoted;
use prost::Message;

use super::session::{LONGEST_WAIT_MILLIS, Session};
use crate::{base::Base, lineage::Position, locations::expression::Expression, state::State};

pub async fn wait(session: &Session, request: WaitBackupRequest) -> Result<WaitBackupResponse> {
    let leader = &session.leader;
    let ancestry = leader.durable()?.base().ancestry();
    let mark = match request.mark.is_empty() {
        true => ancestry.position,
        false => Position::decode(request.mark)
            .map_err(|_| Fault::invalid("the mark is not one that WaitBackup has given"))?,
    };
    if !ancestry.has(mark) {
        return Err(Fault::corrupt("the metadata has been restored to before this change; run the command again"));
    }
    let commit = mark.commit.min(ancestry.position.commit);
    if request.wait_millis > 0 {
        // A location that has just been added counts at once.
        leader.change(|state| state.data.base.follow_backups()).await?;
        leader.hurry_backups(commit);
    }
    let look = |state: &State| {
        let Base { backups, locations, .. } = state.base();
        Ok(WaitBackupResponse {
            mark: mark.encode_to_vec().into(),
            copies: backups.copies_of(commit) as u32,
            wanted: backups.wanted(locations) as u32,
            possible: backups.possible() as u32,
            embedded: leader.surroundings.roster.is_none(),
            trouble: backups.obstacle(locations, commit),
        })
    };
    session.wait(request.wait_millis, look, |seen| seen.copies >= seen.wanted).await
}

fn apply_update(base: &mut Base, request: &UpdateBackupRequest) -> Result<UpdateBackupResponse> {
    let mut response = UpdateBackupResponse::default();
    if let Some(text) = request.expression.as_deref().map(str::trim) {
        if !text.is_empty() {
            text.parse::<Expression>()?;
        }
        response.warnings = base.locations.expression_warnings(text);
        base.backups.set_expression(text.into());
        base.follow_backups();
        if !text.is_empty() && base.backups.targets().is_empty() {
            return Err(Fault::refused(format!("no active location matches {}", quoted(text))));
        }
        if !text.is_empty() && base.backups.targets().len() == 1 {
            response.warnings.push("the backup will be in one place only".into());
        }
    }
    if request.discard_newer {
        let diverged: Vec<_> = base.backups.diverged().map(|(id, diverged)| (id, diverged.clone())).collect();
        for (id, diverged) in diverged {
            base.lineage.supersede(&diverged.ancestry);
            base.backups.give_up_diverged(id);
            response.discarded.push(base.locations.name_of(id).into());
        }
        response.discarded.dedup();
    }
    base.cx.audit(format_args!("on {} discard_newer={}", quoted(base.backups.expression()), request.discard_newer));
    Ok(response)
}

pub async fn update(session: &Session, request: UpdateBackupRequest) -> Result<UpdateBackupResponse> {
    if request.dry_run {
        let base = &mut session.leader.snapshot()?.data.base;
        let response = apply_update(base, &request)?;
        return Ok(UpdateBackupResponse { backup: Some(base.backup_info()), ..response });
    }
    let response = session.transact_once(|state| apply_update(&mut state.data.base, &request)).await?;
    wait(session, WaitBackupRequest { wait_millis: LONGEST_WAIT_MILLIS / 2, ..Default::default() }).await?;
    Ok(UpdateBackupResponse { backup: Some(session.leader.snapshot()?.base().backup_info()), ..response })
}
