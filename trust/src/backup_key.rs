//! The key that signs the catalogue's backups. A leader takes a backup's word over its own metadata, so whoever can
//! write to a storage location must not be able to make one up.

use drover_proto::{Fault, Result};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

pub struct BackupKey(Ed25519KeyPair);

impl BackupKey {
    pub fn derive(cluster_secret: &[u8]) -> Result<Self> {
        let seed = blake3::derive_key("drover v1 backup key", cluster_secret);
        Ed25519KeyPair::from_seed_unchecked(&seed).map(Self).map_err(|error| Fault::internal(error.to_string()))
    }

    pub fn public_key(&self) -> Vec<u8> {
        self.0.public_key().as_ref().into()
    }

    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.0.sign(message).as_ref().into()
    }

    pub fn has_signed(public_key: &[u8], message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, public_key).verify(message, signature).is_ok()
    }
}
