//! `rule locks`.

use drover_proto::v1::*;
use drover_text::word;
use futures::{TryStreamExt, stream};
use serde_json::{Value, json};

use crate::{
    commands::matching::{Matching, name_of},
    exit::Outcome,
    output::{Column, named, optional},
    session::Session,
};

const COLUMNS: &[Column] = &[
    Column::text("RULE", "/rule"),
    Column::text("LOCATION", "/location"),
    Column::text("STATE", "/state"),
    Column::name("NAME", "/name"),
    Column::text("BECAUSE", "/reason"),
];

/// A row for each rule on each copy, for each copy that no rule locks, and for each that a rule cannot place.
fn rows_of(file: &FileInfo) -> Vec<Value> {
    let row = |rule: &str, location: &str, state: &str, reason: &str| {
        let fields = json!({
            "rule": optional(rule),
            "location": optional(location),
            "state": state,
            "reason": optional(reason),
        });
        named(name_of(file), fields)
    };
    let mut rows = Vec::new();
    for copy in &file.copies {
        let state = if copy.online { word(copy.state().as_str_name()) } else { "UNKNOWN" };
        let reason = if copy.online || !copy.reason.is_empty() { &copy.reason } else { "its location does not answer" };
        rows.extend(copy.rules.iter().map(|rule| row(rule, &copy.location, state, reason)));
        if copy.rules.is_empty() {
            rows.push(row("", &copy.location, state, reason));
        }
    }
    rows.extend(file.unplaced.iter().map(|rule| row(rule, "", "UNPLACED", "no location can take a copy now")));
    rows
}

pub async fn list(session: &mut Session, name: &[u8]) -> Outcome {
    let (matching, files) = Matching::open(&session.client, name, None, ListFilesRequest::default()).await?;
    let rows = files.map_ok(|file| stream::iter(rows_of(&file).into_iter().map(Ok))).try_flatten();
    session.list(rows, Value::clone, COLUMNS).await?;
    Ok(matching.finish().await)
}
