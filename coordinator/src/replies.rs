//! The answers to requests that changed something. They are committed with the change, so that a repeat gets the same.

use std::time::Duration;

use drover_catalog::{Direction, Record, StoredTable, Table};
use drover_proto::units::{Span, Time};
use imbl::OrdSet;
use prost::Message;

use crate::accounts::Caller;

const LIFETIME: Span = Span(Duration::from_secs(600));
const EXPIRED_AT_ONCE: usize = 2048;

#[derive(Clone, PartialEq, Message)]
struct Reply {
    #[prost(string, tag = "1")]
    request: String,
    #[prost(message, required, tag = "2")]
    expires: Time,
    #[prost(bytes = "vec", tag = "3")]
    response: Vec<u8>,
}

impl Record for Reply {
    type Key = String;
    type Index = OrdSet<(Time, String)>;
    const PREFIX: &'static str = "replies/";

    fn key(&self) -> String {
        self.request.clone()
    }

    fn index(&self, by_expiry: &mut Self::Index, direction: Direction) {
        direction.mark(by_expiry, (self.expires, self.request.clone()));
    }
}

#[derive(Clone, Default)]
pub struct Replies(Table<Reply>);

impl Replies {
    pub fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.0
    }

    /// The answer that this request has been given already.
    pub fn earlier<R: Message + Default>(&self, caller: &Caller) -> Option<R> {
        R::decode(&*self.0.get(caller.request.as_ref()?)?.response).ok()
    }

    pub fn keep(&mut self, caller: &Caller, response: &impl Message, now: Time) {
        if let Some(request) = caller.request.clone() {
            self.0.insert(Reply { request, expires: now + LIFETIME, response: response.encode_to_vec() });
        }
    }

    pub fn expire(&mut self, now: Time) {
        let expired = self.0.index().iter().take_while(|(expires, _)| *expires < now).take(EXPIRED_AT_ONCE);
        for request in expired.map(|(_, request)| request.clone()).collect::<Vec<_>>() {
            self.0.remove(&request);
        }
    }
}
