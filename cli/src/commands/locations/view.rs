//! How a location is shown, as JSON and in tables.

use drover_proto::v1::*;
use drover_text::word;
use serde_json::{Value, json};

use crate::output::{self, Column, time};

fn scrub_json(scrub: &ScrubInfo) -> Value {
    let ScrubInfo { started_ms, finished_ms, copies, bytes, corrupt, missing, uncatalogued, findings, .. } = scrub;
    json!({
        "started": time(*started_ms),
        "finished": time(*finished_ms),
        "copies": copies,
        "bytes": bytes,
        "corrupt": corrupt,
        "missing": missing,
        "uncatalogued": uncatalogued,
        "findings": findings,
        "archived": scrub.archived,
        "unchecked": scrub.unchecked,
        "deep": scrub.deep,
    })
}

pub fn location_json(location: &LocationInfo) -> Value {
    let spec = location.spec.clone().unwrap_or_default();
    let limit = |bytes: u64| (bytes > 0).then_some(bytes);
    let compression = spec.compression();
    let backend = spec.backend.and_then(|backend| backend.kind);
    let (kind, place) = match &backend {
        Some(backend::Kind::S3(bucket)) => ("s3", bucket.url.as_str()),
        Some(backend::Kind::Disk(disk)) => ("disk", disk.path.as_str()),
        None => ("", ""),
    };
    let endpoint = if let Some(backend::Kind::S3(bucket)) = &backend { bucket.endpoint.as_str() } else { "" };
    json!({
        "name": spec.name,
        "attributes": spec.attributes,
        "used_bytes": location.used_bytes,
        "state": word(location.state().as_str_name()),
        "online": location.online,
        "unconfirmed": location.unconfirmed,
        "kind": kind,
        "agent": spec.agent,
        "path": place,
        "endpoint": output::optional(endpoint),
        "transient": spec.transient,
        "full": location.full,
        "read_cost": spec.read_cost,
        "capacity_bytes": limit(spec.capacity_bytes),
        "free_bytes": location.free_bytes,
        "stored_bytes": location.stored_bytes,
        "high_mark_bytes": limit(spec.high_mark_bytes),
        "low_mark_bytes": limit(spec.low_mark_bytes),
        "compression": compression,
        "copies": location.copies,
        "history_bytes": location.history_bytes,
        "history_copies": location.history_copies,
        "reclaimable_bytes": location.reclaimable_bytes,
        "pending_copies": location.pending_copies,
        "pending_bytes": location.pending_bytes,
        "oldest_pending": time(location.oldest_pending_ms),
        "failed_copies": location.failed_copies,
        "garbage_copies": location.garbage_copies,
        "warnings": location.warnings,
        "trouble": output::trouble(location.trouble.as_ref()),
        "scrub": location.scrub.as_ref().map(scrub_json),
    })
}

pub const COLUMNS: &[Column] = &[
    Column::text("LOCATION", "/name"),
    Column::text("STATE", "/state"),
    Column::text("ONLINE", "/online"),
    Column::text("KIND", "/kind"),
    Column::bytes("USED", "/used_bytes"),
    Column::bytes("HISTORY", "/history_bytes"),
    Column::bytes("CAPACITY", "/capacity_bytes"),
    Column::bytes("FREE", "/free_bytes"),
    Column::bytes("TO COME", "/pending_bytes"),
    Column::text("ATTRIBUTES", "/attributes"),
];

pub const FIELDS: &[Column] = &[
    Column::text("location", "/name"),
    Column::text("state", "/state"),
    Column::text("online", "/online"),
    Column::text("copies unconfirmed", "/unconfirmed"),
    Column::text("trouble", "/trouble/reason"),
    Column::text("since", "/trouble/since"),
    Column::text("agent", "/agent"),
    Column::text("path", "/path"),
    Column::text("endpoint", "/endpoint"),
    Column::text("attributes", "/attributes"),
    Column::text("transient", "/transient"),
    Column::text("read cost", "/read_cost"),
    Column::text("copies", "/copies"),
    Column::bytes("used by live files", "/used_bytes"),
    Column::bytes("used by history", "/history_bytes"),
    Column::bytes("of which gives way", "/reclaimable_bytes"),
    Column::bytes("on disk", "/stored_bytes"),
    Column::text("compression", "/compression"),
    Column::bytes("capacity", "/capacity_bytes"),
    Column::bytes("high mark", "/high_mark_bytes"),
    Column::bytes("low mark", "/low_mark_bytes"),
    Column::bytes("free", "/free_bytes"),
    Column::text("copies to come", "/pending_copies"),
    Column::text("oldest asked at", "/oldest_pending"),
    Column::text("copies failed", "/failed_copies"),
    Column::text("copies to delete", "/garbage_copies"),
    Column::text("last scrub", "/scrub/finished"),
    Column::text("scrub reads contents", "/scrub/deep"),
    Column::text("warnings", "/warnings"),
];
