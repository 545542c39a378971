//! What locations look like from outside.

use drover_catalog::{Standing, ids::LocationId};
use drover_proto::{Result, v1::*};

use crate::{
    data::Data,
    locations::{Location, expression::Expression},
    page,
    retry::trouble,
    state::State,
};

/// The rules that are looked at for why a drain is held up, in the answer to a request that changes something.
const RULES_IN_A_TRANSACTION: usize = 1000;

/// What keeps a location that is being drained from becoming empty, by the first `most_rules` rules.
fn drain_trouble(state: &State, id: LocationId, most_rules: usize) -> Option<Trouble> {
    let Data { base, rules } = &state.data;
    let totals = base.catalog().totals();
    let replicas = totals.replicas_at(id).all().count;
    if !base.locations.is_draining(id) || replicas == 0 || rules.is_reviewing_location(id) {
        return None;
    }
    let mut holding = rules.iter().take(most_rules).filter(|rule| totals.locks(rule.id).contains_key(&id));
    if let Some(rule) = holding.find(|rule| matches!(rules.state(base, rule), RuleState::Stuck | RuleState::Suspended))
    {
        let own = rules.info(base, rule).trouble.unwrap_or_else(|| trouble("it is suspended"));
        return Some(Trouble { reason: format!("rule {} cannot move its copies: {}", rule.id, own.reason), ..own });
    }
    if !state.is_drain_held_up(id) {
        return None;
    }
    Some(trouble(format!("{replicas} of its copies have no other location that answers and has room")))
}

fn describe(state: &State, location: &Location, most_rules: usize) -> LocationInfo {
    let base = state.base();
    let id = location.id;
    let health = base.locations.health(id);
    let marks = base.locations.marks(location).unwrap_or_default();
    let replicas = base.catalog().totals().replicas_at(id);
    let [kept, in_grace] =
        [Standing::Kept, Standing::Grace].map(|standing| base.catalog().totals().history_at(id, standing).complete);
    let history = kept.plus(in_grace);
    let spec = LocationSpec {
        name: location.name.clone(),
        agent: location.agent.clone(),
        backend: Some(location.backend.to_wire()),
        attributes: location.attributes.clone(),
        capacity_bytes: location.capacity,
        transient: location.transient,
        read_cost: Some(location.read_cost()),
        high_mark_bytes: marks.high,
        low_mark_bytes: marks.low,
        compression: Some(location.compresses()),
    };
    LocationInfo {
        spec: Some(spec),
        state: location.state,
        online: base.locations.is_online(id),
        trouble: drain_trouble(state, id, most_rules).or_else(|| base.locations.obstacle(id)),
        used_bytes: replicas.complete.bytes - history.bytes,
        copies: replicas.complete.count - history.count,
        history_bytes: history.bytes,
        history_copies: history.count,
        reclaimable_bytes: in_grace.bytes,
        unconfirmed: base.locations.is_unconfirmed(id),
        stored_bytes: if location.is_s3() {
            replicas.complete.bytes
        } else {
            health.map_or(0, |health| health.stored_bytes)
        },
        free_bytes: health.and_then(|health| health.free_bytes),
        pending_copies: replicas.pending.count,
        pending_bytes: replicas.pending.bytes + replicas.failed.bytes,
        oldest_pending_ms: base.catalog().totals().oldest_pending(id).map_or(0, |time| time.0),
        failed_copies: replicas.failed.count,
        garbage_copies: base.garbage_at(id).count,
        full: location.full,
        scrub: state.kinds.scrubs.info(id),
        warnings: health.map(|health| health.warnings.clone()).unwrap_or_default(),
    }
}

/// It may look at every rule, so it is for a snapshot.
pub fn location_info(state: &State, location: &Location) -> LocationInfo {
    describe(state, location, usize::MAX)
}

/// The same for a transaction.
pub fn changed_location_info(state: &State, id: LocationId) -> Option<LocationInfo> {
    Some(describe(state, state.base().locations.get(id)?, RULES_IN_A_TRANSACTION))
}

pub fn list_locations(state: &State, request: ListLocationsRequest) -> Result<ListLocationsResponse> {
    let locations = &state.base().locations;
    let text = if request.expression.is_empty() { "*" } else { &request.expression };
    let expression: Expression = text.parse()?;
    let after: String = page::key_after(&request.page_token)?.unwrap_or_default();
    let matching = locations.by_name().filter(|at| at.name > after && expression.matches(&at.name, &at.attributes));
    let page = page::take(request.page_size, matching.map(|at| (at.name.clone(), location_info(state, at))))?;
    let warnings = locations.expression_warnings(text);
    Ok(ListLocationsResponse { locations: page.items, next_page_token: page.next_token, warnings })
}
