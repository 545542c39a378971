//! The part of a put that goes to one location: its upload, and the ticket for that.

use drover_catalog::ids::{LocationId, UploadId};
use drover_proto::{
    Algorithm, Fault, Hasher, Result,
    v1::{BaseRef, CopyRef, Grant, Source, grant::Direction},
};

use super::{admission::admit_files, streaming};
use crate::{
    accounts::Caller,
    base::Base,
    rules::Arrival,
    uploads::{Sending, Upload},
};

pub fn delta_base(base: &Base, file: &Arrival, location: LocationId) -> Option<BaseRef> {
    if !file.has_unknown_size() && !drover_blocks::is_worth_a_delta(file.size, file.size) {
        return None;
    }
    let entry = base.catalog().entry(file.name.as_bytes())?;
    // What comes from a pipe is taken to be about as long as it was last time.
    let size = if file.has_unknown_size() { entry.size_of(entry.versions().last()?) } else { file.size };
    base.delta_base(&entry, location, file.digest, size)
}

/// The files of a request that go to one location.
pub struct Share<'a> {
    pub upload: Upload,
    /// Their positions in the request.
    pub indexes: Vec<u32>,
    pub files: Vec<&'a Arrival>,
    /// For each file, what it may be a delta of.
    pub bases: Vec<Option<BaseRef>>,
}

impl Share<'_> {
    /// For its one file: the further uploads that its agent is to feed.
    pub fn relays(&self, base: &mut Base, caller: &Caller, wanted: &[LocationId]) -> Vec<Self> {
        let ([file], [own_base]) = (&self.files[..], &self.bases[..]) else { return Vec::new() };
        let base_at = |base: &Base, location| own_base.as_ref().and(delta_base(base, file, location));
        let digest_of = |base: &Option<BaseRef>| base.as_ref().map(|base| base.digest.clone());
        let has_same_base = |location| digest_of(&base_at(base, location)) == digest_of(own_base);
        let mut relays = Vec::new();
        for location in streaming::relays(base, file, self.upload.location, wanted, has_same_base) {
            if let Ok(upload) = upload_for(base, caller, location, Sending::Relayed, &self.files) {
                let bases = vec![base_at(base, location)];
                relays.push(Self { upload, indexes: self.indexes.clone(), files: self.files.clone(), bases });
            }
        }
        relays
    }

    /// Stores the upload, and issues its ticket.
    pub fn open(self, base: &mut Base, relay: Option<Source>) -> Option<Source> {
        let Self { upload, indexes, files, bases } = self;
        let needs_names = base.locations.is_s3(upload.location);
        let copies = files.iter().zip(upload.replica_ids()).zip(bases).map(|((file, id), base)| CopyRef {
            id,
            digest: file.digest.to_wire(),
            size: file.size,
            name: if needs_names { file.name.to_wire() } else { Default::default() },
            base,
        });
        let has_unknown_size = files.iter().any(|file| file.has_unknown_size());
        let grant = Grant {
            direction: Direction::Upload.into(),
            copies: copies.collect(),
            account: upload.account.clone(),
            upload: upload.id.0,
            compresses: base.locations.get(upload.location)?.compresses(),
            most_bytes: if has_unknown_size { streaming::most_bytes(base, upload.location) } else { 0 },
            relay,
            ..Grant::default()
        };
        let target = base.ticketed(upload.location, indexes, grant);
        base.uploads.open(&base.cx, upload);
        target
    }
}

pub fn fingerprint<'a>(account: &str, sending: Sending, files: impl IntoIterator<Item = &'a Arrival>) -> Vec<u8> {
    let mut hasher = Hasher::new(Algorithm::Blake3);
    hasher.update(account.as_bytes());
    for file in files {
        for part in [b"\0", file.name.as_bytes(), b"\0", file.digest.as_bytes(), &file.size.to_le_bytes()] {
            hasher.update(part);
        }
        if sending != Sending::AfterHashing {
            hasher.update(&file.stamp.to_le_bytes());
            hasher.update(&[sending as u8]);
        }
    }
    hasher.finish().hash().into()
}

/// The upload that these files had before, or a new one, not yet stored, if the location has room.
pub fn upload_for(
    base: &mut Base,
    caller: &Caller,
    location: LocationId,
    sending: Sending,
    files: &[&Arrival],
) -> Result<Upload> {
    base.locations.existing(location)?.check_accepts_puts()?;
    if let Some(why) = base.locations.why_not_online(location) {
        let message = format!("location {}: {why}", base.locations.name_of(location));
        return Err(if base.locations.is_offline(location) {
            Fault::refused(message)
        } else {
            Fault::unavailable(message)
        });
    }
    let fingerprint = fingerprint(&caller.account, sending, files.iter().copied());
    if let Some(upload) = base.uploads.with_fingerprint(&fingerprint).find(|upload| upload.location == location) {
        return Ok(upload.clone());
    }
    admit_files(base, location, files)?;
    let count = files.len() as u64;
    let needs_names = base.locations.is_s3(location);
    Ok(Upload {
        id: UploadId(base.cx.new_ids(count + 1)),
        location,
        account: caller.account.clone(),
        count,
        bytes: files.iter().map(|file| file.size).sum(),
        fingerprint,
        names: if needs_names { files.iter().map(|file| file.name.clone()).collect() } else { Vec::new() },
        sending: sending.into(),
    })
}
