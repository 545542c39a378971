//! How a host becomes an agent.

use drover_proto::{Fault, Result, check_label, limits, v1::JoinRequest};
use drover_trust::Token;

use super::{Agent, Fleet};
use crate::{accounts::Accounts, context::Context};

impl Fleet {
    /// Spends a join token on one name and key. The same request may come again, and no other.
    pub fn join(&mut self, cx: &mut Context, accounts: &mut Accounts, request: &JoinRequest) -> Result<()> {
        let JoinRequest { name, public_key, .. } = request;
        let token: Token = request.token.parse()?;
        let record = accounts.token_record(&token, cx.now())?;
        if !record.join {
            return Err(Fault::denied("that is an account's token; make a join token with `drover token add --join`"));
        }
        check_label("agent", name)?;
        limits::at_most("bytes in a public key", public_key.len(), 4096)?;

        let existing = self.agents.iter().find(|agent| agent.name.eq_ignore_ascii_case(name));
        let is_same = existing.is_some_and(|agent| agent.name == *name && agent.public_key == *public_key);
        if is_same && record.spent_on == *name {
            return Ok(());
        }
        if !record.spent_on.is_empty() {
            return Err(Fault::unauthenticated(
                "the join token has been used; make another with `drover token add --join`",
            ));
        }
        if !record.replace_agent.is_empty() && record.replace_agent != *name {
            return Err(Fault::denied(format!("the join token is for the agent {}", record.replace_agent)));
        }
        if let Some(other) = existing
            && !is_same
            && other.name != record.replace_agent
        {
            return Err(Fault::exists(format!(
                "there is already an agent {0}; to take its place use a token from `drover token add --join --replace {0}`",
                other.name
            )));
        }

        accounts.spend_join_token(&token, name);
        if !is_same {
            self.admit(cx, name, public_key);
        }
        Ok(())
    }

    /// Makes the holder of a key the agent of this name.
    pub fn admit(&mut self, cx: &mut Context, name: &str, public_key: &[u8]) {
        let old = self.agents.get(name).cloned().unwrap_or_default();
        self.agents.insert(Agent { name: name.into(), id: cx.new_id(), public_key: public_key.into(), ..old });
    }
}
