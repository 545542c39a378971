//! Tickets, which let a bearer move the bytes that they name, and the receipts that agents give back.

use drover_proto::{
    Fault, Result,
    units::Time,
    v1::{Grant, grant::Direction},
};
use prost::{Message, bytes::Bytes};

const MAC_BYTES: usize = 32;

/// A key that the coordinators share with one agent.
#[derive(Clone, PartialEq, Eq)]
pub struct TicketKey([u8; 32]);

impl TicketKey {
    /// An agent that joins anew has a new id, and so a new key.
    pub fn derive(cluster_secret: &[u8], agent_id: u64) -> Self {
        Self(blake3::derive_key("drover v1 ticket key", &[cluster_secret, &agent_id.to_le_bytes()].concat()))
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        bytes.try_into().map(Self).map_err(|_| Fault::invalid("a ticket key has 32 bytes"))
    }

    pub fn reveal(&self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }

    pub fn seal(&self, grant: &Grant) -> Bytes {
        let mut ticket = Vec::with_capacity(grant.encoded_len() + MAC_BYTES);
        grant.encode_raw(&mut ticket);
        let mac = blake3::keyed_hash(&self.0, &ticket);
        ticket.extend(mac.as_bytes());
        ticket.into()
    }

    /// The grant, if this key sealed it for `direction` and it has not expired.
    pub fn open(&self, ticket: &Bytes, direction: Direction, now: Time) -> Result<Grant> {
        let (body, mac) = ticket.split_at(ticket.len().saturating_sub(MAC_BYTES));
        if blake3::keyed_hash(&self.0, body) != *mac {
            return Err(Fault::unauthenticated("the ticket is missing, altered, or for another agent"));
        }
        let grant = Self::peek(ticket)?;
        if grant.direction() != direction {
            return Err(Fault::denied("the ticket is for another kind of transfer"));
        }
        if now > Time(grant.expires_ms) {
            return Err(Fault::unauthenticated("the ticket has expired; ask the coordinator for a new one"));
        }
        Ok(grant)
    }

    /// What a ticket claims, unchecked: only for finding the key to open it with.
    pub fn peek(ticket: &Bytes) -> Result<Grant> {
        Grant::decode(ticket.slice(..ticket.len().saturating_sub(MAC_BYTES)))
            .map_err(|_| Fault::invalid("the ticket or receipt is malformed"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_opens_only_unaltered_in_time_for_its_agent_and_direction() {
        let key = TicketKey::derive(b"secret", 1);
        let grant = Grant { direction: Direction::Download.into(), location: 7, expires_ms: 100, ..Grant::default() };
        let ticket = key.seal(&grant);
        assert_eq!(key.open(&ticket, Direction::Download, Time(100)), Ok(grant));
        assert!(key.open(&ticket, Direction::Download, Time(101)).is_err());
        assert!(key.open(&ticket, Direction::Upload, Time(0)).is_err());
        assert!(TicketKey::derive(b"secret", 2).open(&ticket, Direction::Download, Time(0)).is_err());
        for at in 0..ticket.len() {
            let mut altered = ticket.to_vec();
            altered[at] ^= 1;
            assert!(key.open(&altered.into(), Direction::Download, Time(0)).is_err());
            assert!(key.open(&ticket.slice(..at), Direction::Download, Time(0)).is_err());
        }
    }
}
