//! What the leader serves over plain GET: the status [`html`] page and the [`metrics`]. The policy has checked the key.

mod html;
mod metrics;

use std::sync::Arc;

use axum::{
    Extension,
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::get,
};
use tonic::service::Routes;

use crate::{leader::Leader, state::State, status::status};

pub const PATHS: [&str; 2] = ["/", "/metrics"];

/// No script runs, nothing is fetched, and the key in the address goes nowhere.
const PAGE_HEADERS: [(&str, &str); 4] = [
    ("content-type", "text/html; charset=utf-8"),
    ("content-security-policy", "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

pub fn add_routes(mut routes: Routes) -> Routes {
    let render_page =
        |state: &State, leader: &str| (PAGE_HEADERS, html::render(&status(state, leader), state.base().cx.now()));
    let page = async move |Extension(leader)| serve(leader, render_page).await;
    let metrics = async |Extension(leader)| serve(leader, metrics::metrics).await;
    let router = routes.axum_router_mut();
    *router = std::mem::take(router).route(PATHS[0], get(page)).route(PATHS[1], get(metrics));
    routes
}

/// `render` is given a snapshot and the leader's address.
async fn serve<T: IntoResponse + Send + 'static>(leader: Arc<Leader>, render: fn(&State, &str) -> T) -> Response {
    let address = leader.surroundings.address.clone();
    match leader.scan(move |state| Ok(render(state, &address))).await {
        Ok(response) => response.into_response(),
        Err(fault) => (StatusCode::SERVICE_UNAVAILABLE, fault.message).into_response(),
    }
}
