//! Sorts out the pieces of an upload before the location gets them.

use std::collections::{HashMap, HashSet};

use drover_blocks::{Reblocker, plain_bytes};
use drover_proto::{
    Fault, Result,
    units::Size,
    v1::{Piece, Want, upload_request::Open},
};

use crate::backend::Replica;

pub struct Arrivals {
    /// For a caller that does not send blocks.
    reblocker: Option<Reblocker>,
    /// For each item of a simple upload, how many bytes the caller will send although they are here already.
    surplus: HashMap<u32, u64>,
    /// The items that have proved wrong. They get no second try in this upload.
    pub wrong: HashSet<usize>,
    bytes: u64,
    /// For an item of unknown size.
    most_bytes: Option<u64>,
}

impl Arrivals {
    pub fn new(open: &Open, copies: &[Replica], wanted: &[Want], most_bytes: u64) -> Self {
        let mut reblocker = Reblocker::default();
        let mut surplus = HashMap::new();
        for Want { index, offset, .. } in wanted {
            let first_sent = if open.simple { 0 } else { *offset };
            surplus.insert(*index, offset - first_sent);
            reblocker.expect(*index, copies[*index as usize].item.size.saturating_sub(first_sent));
        }
        Self {
            reblocker: (!open.blocks).then_some(reblocker),
            surplus,
            wrong: HashSet::new(),
            bytes: 0,
            most_bytes: copies.iter().any(|copy| copy.item.has_unknown_size()).then_some(most_bytes),
        }
    }

    /// Returns the blocks that the location wants.
    pub fn sort_out(&mut self, mut pieces: Vec<Piece>) -> Result<Vec<Piece>> {
        if let Some(reblocker) = &mut self.reblocker {
            pieces = reblocker.take(pieces)?;
        }
        self.bytes += pieces.iter().map(plain_bytes).sum::<u64>();
        if let Some(most_bytes) = self.most_bytes.filter(|most_bytes| self.bytes > *most_bytes) {
            return Err(Fault::full(format!("it is full: it had room for {}, and more has come", Size(most_bytes))));
        }
        pieces.retain(|piece| {
            let Some(surplus) = self.surplus.get_mut(&piece.index) else { return false };
            let is_surplus = *surplus > 0 && piece.digest.is_empty();
            *surplus = surplus.saturating_sub(plain_bytes(piece));
            !is_surplus && piece.problem.is_none() && !self.wrong.contains(&(piece.index as usize))
        });
        Ok(pieces)
    }
}
