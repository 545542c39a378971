//! Bearer tokens. The cluster keeps only a token's id and hash.

use std::{fmt, str::FromStr};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use drover_proto::{Fault, Result};

/// `drv_<id>_<secret>`. The id is public, and names the token in listings.
#[derive(Clone)]
pub struct Token {
    id: [u8; 8],
    secret: [u8; 32],
}

impl Token {
    pub fn generate() -> Self {
        Self { id: rand::random(), secret: rand::random() }
    }

    pub fn id(&self) -> String {
        hex::encode(self.id)
    }

    /// The secret is random and long, so a fast hash is as good as a slow one.
    pub fn hash(&self) -> [u8; 32] {
        blake3::derive_key("drover v1 token", &self.secret)
    }

    /// What is enough to recognise the token with this hash and its view key, and to make neither.
    pub fn seal_of(hash: &[u8]) -> [u8; 32] {
        seal_of_view_hash(view_hash(hash)).into()
    }

    /// Compares in constant time.
    pub fn has_seal(&self, seal: &[u8]) -> bool {
        seal_of_view_hash(view_hash(&self.hash())) == *seal
    }

    /// A key that opens the status page and the metrics, and nothing else, for as long as the token is good.
    pub fn view_key(&self) -> String {
        format!("{}.{}", self.id(), view_hash(&self.hash()))
    }

    /// Whether `secret`, the part of a view key after its dot, belongs to the token with this seal.
    pub fn is_view_secret(secret: &str, seal: &[u8]) -> bool {
        blake3::Hash::from_hex(secret).is_ok_and(|secret| seal_of_view_hash(secret) == *seal)
    }

    /// The whole token, for its owner alone.
    pub fn reveal(&self) -> String {
        format!("drv_{}_{}", self.id(), BASE64.encode(self.secret))
    }
}

fn view_hash(token_hash: &[u8]) -> blake3::Hash {
    blake3::derive_key("drover v1 view key", token_hash).into()
}

fn seal_of_view_hash(view_hash: blake3::Hash) -> blake3::Hash {
    blake3::derive_key("drover v1 token seal", view_hash.as_bytes()).into()
}

impl FromStr for Token {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (id, secret) = text.trim().strip_prefix("drv_")?.split_once('_')?;
            Some(Self {
                id: hex::decode(id).ok()?.try_into().ok()?,
                secret: BASE64.decode(secret).ok()?.try_into().ok()?,
            })
        };
        parse().ok_or_else(|| Fault::unauthenticated("the token is malformed; it may have been cut short when copied"))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "token {}", self.id())
    }
}

/// A token with the fingerprint of the cluster's CA, so that a new agent knows whom it is telling the secret.
#[derive(Clone, Debug)]
pub struct JoinToken {
    pub token: Token,
    pub ca_fingerprint: [u8; 32],
}

impl JoinToken {
    pub fn reveal(&self) -> String {
        format!("{}.{}", self.token.reveal(), BASE64.encode(self.ca_fingerprint))
    }
}

impl FromStr for JoinToken {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self> {
        let wrong =
            || Fault::unauthenticated("that is not a whole join token; make one with `drover token add --join`");
        let (token, pin) = text.trim().split_once('.').ok_or_else(wrong)?;
        let ca_fingerprint = BASE64.decode(pin).ok().and_then(|pin| pin.try_into().ok()).ok_or_else(wrong)?;
        Ok(Self { token: token.parse()?, ca_fingerprint })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_matches_only_its_own_seal_and_hides_in_debug_output() {
        let token = Token::generate();
        let other = Token::generate();
        let parsed: Token = token.reveal().parse().unwrap();
        let seal = Token::seal_of(&token.hash());
        assert!(parsed.has_seal(&seal));
        assert!(!parsed.has_seal(&Token::seal_of(&other.hash())) && !parsed.has_seal(b""));
        assert!(Token::is_view_secret(token.view_key().split_once('.').unwrap().1, &seal));
        assert!(!Token::is_view_secret(&hex::encode(seal), &seal));
        assert!(!format!("{token:?}").contains(&BASE64.encode(token.secret)));
    }
}
