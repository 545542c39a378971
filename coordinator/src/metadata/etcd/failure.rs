//! What a failed call to one etcd member means.

use drover_proto::{Fault, TlsFailure};
use etcd_client::Error;
use tonic::Code;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("no answer in time")]
    Late,
    /// The member is down, or has no quorum.
    #[error("{0}")]
    Away(String),
    #[error("it is out of space")]
    NoSpace,
    /// The token has expired, or was given out before etcd's users or roles last changed.
    #[error("{0}")]
    StaleLogin(String),
    #[error("authentication is not enabled")]
    NoLoginNeeded,
    /// etcd refuses the user, or this request. It has not carried the request out.
    #[error("{0}")]
    Refused(Fault),
    /// The address or a certificate is wrong.
    #[error("{0}")]
    Unusable(Fault),
}

impl From<Error> for Failure {
    /// etcd's errors share a few status codes, and its own client also tells them apart by their text.
    fn from(error: Error) -> Self {
        let status = match error {
            Error::GRpcStatus(status) => status,
            Error::InvalidArgs(_) | Error::InvalidUri(_) => return Self::Unusable(Fault::invalid(error.to_string())),
            other => return Self::Away(other.to_string()),
        };
        if let Some(failure) = TlsFailure::behind(&status) {
            return Self::Unusable(Fault::unauthenticated(format!("TLS: {failure}")));
        }
        let fault = Fault::from(status);
        let says = |text: &str| fault.message.contains(text);
        if says("database space exceeded") {
            Self::NoSpace
        } else if says("authentication is not enabled") {
            Self::NoLoginNeeded
        } else if says("invalid auth token")
            || says("revision of auth store is old")
            || says("revision in header is old")
        {
            Self::StaleLogin(fault.message)
        } else if matches!(fault.code, Code::InvalidArgument | Code::PermissionDenied | Code::Unauthenticated) {
            // A wrong password is INVALID_ARGUMENT.
            Self::Refused(fault)
        } else {
            Self::Away(fault.message)
        }
    }
}

impl Failure {
    /// Whether the same call may succeed after a new login. Some versions of etcd refuse an old token as they would
    /// a stranger.
    pub fn calls_for_login(&self) -> bool {
        matches!(self, Self::StaleLogin(_) | Self::NoLoginNeeded | Self::Refused(_))
    }

    /// The fault, if wrong settings would explain it.
    pub fn as_wrong_settings(&self) -> Option<&Fault> {
        match self {
            Self::Refused(fault) | Self::Unusable(fault) => Some(fault),
            _ => None,
        }
    }
}

/// What to do about a full etcd whose newest revision is `revision`.
pub fn no_space_advice(revision: Option<i64>) -> String {
    let revision = revision.map_or("REVISION".into(), |revision| revision.to_string());
    format!(
        "etcd is out of space (NOSPACE). As etcd's root, run `etcdctl compact --physical {revision}`, which may find \
         that done already, then `etcdctl defrag --cluster --command-timeout=10m`, then `etcdctl alarm disarm`. \
         If it fills again, raise its --quota-backend-bytes"
    )
}
