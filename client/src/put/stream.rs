//! One upload to one agent.

use std::sync::Arc;

use bytes::Bytes;
use drover_blocks::{BlockHasher, BlockHashes};
use drover_net::{Push, blocking};
use drover_proto::{
    Fault, Hasher, Result,
    v1::{
        Piece, Source, Want,
        upload_request::Proof,
        upload_response::{Offer, Stored},
    },
};
use drover_tree::{Body, Source as Content};

use super::{
    large::{self, Input},
    pipe::Pipe,
};
use crate::{client::Client, progress::Progress};

/// A single content of this size is sent at once. Asking whether the agent has it would take longer.
const MOST_UNOFFERED_BYTES: u64 = 8 << 10;
/// Contents in memory are encoded so many bytes at a time, while those before are on their way.
const ENCODED_AT_A_TIME: u64 = 2 << 20;

/// One item of a ticket.
pub struct Item {
    pub content: Content,
    /// Where the content comes from, if its size is not known.
    pub pipe: Option<Arc<Pipe>>,
    /// The furthest offset that any call has reached, by sending it or by finding it at the agent.
    pub reached: u64,
}

impl Item {
    fn reach(&mut self, offset: u64, progress: &Progress) {
        if offset <= self.reached {
            return;
        }
        if let Some(pipe) = &self.pipe {
            progress.add_total(offset.saturating_sub(self.reached.max(pipe.known_bytes())));
        }
        progress.add_done(offset - self.reached);
        self.reached = offset;
    }
}

/// What a call got done, whether or not it succeeded.
pub struct Attempt {
    pub bytes_sent: u64,
    /// [`Item::reached`] of each item, after the call.
    pub reached: Vec<u64>,
    /// Of an item whose digest was pending.
    pub hashes: Option<BlockHashes>,
    pub result: Result<Stored>,
}

pub async fn upload(client: &Client, target: &Source, items: Vec<Item>, progress: &Progress) -> Attempt {
    let is_simple = matches!(&items[..], [item] if item.content.size <= MOST_UNOFFERED_BYTES && item.pipe.is_none());
    let dialer = &client.dialer;
    let opened = if is_simple { Push::open_simple(dialer, target).await } else { Push::open(dialer, target).await };
    let push = match opened {
        Ok(push) => push,
        Err(fault) => return Attempt { bytes_sent: 0, reached: Vec::new(), hashes: None, result: Err(fault) },
    };
    let mut call = Call { push, items, progress, hashes: None };
    let result = call.run(is_simple).await;
    let reached = call.items.iter().map(|item| item.reached).collect();
    Attempt { bytes_sent: call.push.bytes_sent(), reached, hashes: call.hashes, result }
}

struct Call<'a> {
    push: Push,
    items: Vec<Item>,
    progress: &'a Progress,
    hashes: Option<BlockHashes>,
}

impl Call<'_> {
    async fn run(&mut self, is_simple: bool) -> Result<Stored> {
        let mut wanted = vec![Want::default()];
        if !is_simple {
            let offer = self.push.offer().await?;
            let proofs = self.prove(&offer).await?;
            wanted = self.push.prove(proofs).await?;
        }
        self.send_wanted(wanted).await?;
        self.push.finish().await
    }

    /// Proves that we have the contents that the agent holds already, so that they need not be sent.
    async fn prove(&mut self, offer: &Offer) -> Result<Vec<Proof>> {
        let key = (*offer.challenge).try_into().map_err(|_| Fault::unavailable("the agent's offer is malformed"))?;
        let held =
            offer.held.iter().filter_map(|index| Some((*index, self.items.get(*index as usize)?.content.clone())));
        let held: Vec<_> = held.collect();
        if held.is_empty() {
            return Ok(Vec::new());
        }
        let prove = move |(index, content)| Some(Proof { index, hash: keyed_hash(&content, &key).ok()? });
        Ok(blocking(move || held.into_iter().filter_map(prove).collect()).await)
    }

    async fn send_wanted(&mut self, wanted: Vec<Want>) -> Result<()> {
        let mut wants = vec![None; self.items.len()];
        for want in wanted {
            if let Some(slot) = wants.get_mut(want.index as usize) {
                *slot = Some(want);
            }
        }
        let mut in_memory = Vec::new();
        let mut bytes_in_memory = 0;
        for (index, want) in wants.into_iter().enumerate() {
            let item = &mut self.items[index];
            let size = item.content.size;
            let Some(want) = want else {
                item.reach(size, self.progress);
                continue;
            };
            let input = match (&item.pipe, &item.content.body) {
                (Some(pipe), _) => Input::Pipe(pipe.clone()),
                (None, Body::File(file)) => Input::File(file.clone()),
                (None, Body::Memory(bytes)) => {
                    in_memory.push((want, bytes.clone()));
                    bytes_in_memory += size;
                    if bytes_in_memory >= ENCODED_AT_A_TIME {
                        bytes_in_memory = 0;
                        self.send_from_memory(std::mem::take(&mut in_memory)).await?;
                    }
                    continue;
                }
            };
            self.send_from_memory(std::mem::take(&mut in_memory)).await?;
            self.send_large(input, want).await?;
        }
        self.send_from_memory(in_memory).await
    }

    async fn send_from_memory(&mut self, contents: Vec<(Want, Bytes)>) -> Result<()> {
        if contents.is_empty() {
            return Ok(());
        }
        let indexes: Vec<_> = contents.iter().map(|(want, _)| want.index as usize).collect();
        self.push.send_contents(contents).await?;
        for index in indexes {
            let item = &mut self.items[index];
            item.reach(item.content.size, self.progress);
        }
        Ok(())
    }

    /// A pending digest follows the blocks, unless the file has changed meanwhile.
    async fn send_large(&mut self, input: Input, want: Want) -> Result<()> {
        let item = &mut self.items[want.index as usize];
        let content = item.content.clone();
        let hasher = content.digest.is_pending().then(|| BlockHasher::new(content.digest.algorithm()));
        let on_block = |offset| item.reach(offset, self.progress);
        let Some(hashes) = large::send(&mut self.push, input, &want, hasher, on_block).await? else { return Ok(()) };
        if blocking(move || content.is_unchanged()).await {
            self.push
                .send(vec![Piece { index: want.index, digest: hashes.digest().to_wire(), ..Piece::default() }])
                .await?;
            self.hashes = Some(hashes);
        }
        Ok(())
    }
}

/// It blocks.
fn keyed_hash(content: &Content, key: &[u8; 32]) -> Result<Bytes> {
    let mut hasher = Hasher::keyed(key);
    match &content.body {
        Body::Memory(bytes) => hasher.update(bytes),
        Body::File(file) => hasher.update_from(file.clone().into_reader()).map(drop)?,
    }
    Ok(Bytes::copy_from_slice(hasher.finish().hash()))
}
