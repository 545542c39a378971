//! What status says of the catalogue's backups.

use drover_proto::{units::Span, v1::GetStatusResponse};

use crate::{backups::LATE, base::Base};

const LOCATIONS_SHOWN: usize = 10;

/// Why the names would not survive the loss of the metadata.
pub fn shortfall(base: &Base, status: &GetStatusResponse) -> Option<String> {
    let backup = status.backup.as_ref()?;
    let has_names = status.files + status.history_files > 0;
    if !has_names || base.backups.is_searching(&base.locations) {
        return None;
    }
    match backup.age_millis.map(Span::from_millis) {
        None if backup.copies.iter().all(|copy| copy.age_millis.is_none()) => {
            Some("the catalogue has no backup".into())
        }
        None => Some("the catalogue has only one backup".into()),
        Some(age) if age > LATE => Some(format!("the catalogue's backup is {age} old")),
        Some(_) => None,
    }
}

/// What needs an operator, a sentence each.
pub fn attention(base: &Base, status: &GetStatusResponse) -> Vec<String> {
    let Base { backups, locations, .. } = base;
    let mut lines = Vec::new();
    for (id, diverged) in backups.diverged() {
        let what = match diverged.time {
            Some(time) => format!("a backup of {time} with changes that the catalogue lacks and cannot take over"),
            None => "a damaged backup that may have changes which the catalogue lacks".into(),
        };
        lines.push(format!(
            "location {} has {what}, so no copy is deleted; get its files with `drover salvage --backup {}`, then run \
             `drover meta backup --discard-newer`",
            locations.name_of(id),
            diverged.generation
        ));
    }
    if base.lineage.is_restored() {
        let names: Vec<_> =
            backups.unexamined(locations).take(LOCATIONS_SHOWN).map(|id| locations.name_of(id)).collect();
        if !names.is_empty() {
            lines.push(format!(
                "the catalogue has been restored, and no copy is deleted until these are searched for a newer backup: {}; \
                 bring each online, or run `drover location lost` for it",
                names.join(", ")
            ));
        }
    }
    for location in locations.by_name().filter(|location| locations.is_online(location.id)) {
        let matters = backups.targets().contains(&location.id) || backups.found(location.id).is_none();
        if let Some(trouble) = backups.trouble(location.id).filter(|trouble| matters && trouble.attempts > 2) {
            lines.push(format!("location {}: the catalogue's backup fails: {}", location.name, trouble.reason));
        }
    }
    if backups.targets().is_empty()
        && let Some(shortfall) = shortfall(base, status)
        && let Some(obstacle) = backups.obstacle(locations, base.catalog().last_commit())
    {
        lines.push(format!("{shortfall}: {}", obstacle.reason));
    }
    lines
}
