//! The error that crosses gRPC. Its code says whose fault it is and whether to retry.

use std::{error::Error as _, fmt::Display, io};

use tonic::{Code, Status};

use crate::{
    TlsFailure,
    v1::{ItemProblem, Problem},
};

/// A result whose error is a [`Fault`].
pub type Result<T, E = Fault> = std::result::Result<T, E>;

/// A gRPC status code and a message for a person.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    /// The kind of failure. Programs should decide by this.
    pub code: Code,
    /// What went wrong, and often what to do about it. Its wording may change between releases.
    pub message: String,
}

macro_rules! constructors {
    ($($(#[$doc:meta])* $name:ident => $code:ident,)*) => {$(
        $(#[$doc])*
        pub fn $name(message: impl Into<String>) -> Self {
            Self { code: Code::$code, message: message.into() }
        }
    )*};
}

impl Fault {
    constructors! {
        /// The request is wrong whatever the cluster's state.
        invalid => InvalidArgument,
        /// The thing that was named does not exist.
        not_found => NotFound,
        /// The thing that was to be made exists already.
        exists => AlreadyExists,
        /// The request is wrong for the cluster as it is now.
        refused => FailedPrecondition,
        /// The caller is known, and may not do this.
        denied => PermissionDenied,
        /// The caller's credential is missing, wrong or expired.
        unauthenticated => Unauthenticated,
        /// No room or no free slot. It may pass later.
        full => ResourceExhausted,
        /// The same request may succeed soon.
        unavailable => Unavailable,
        /// Something changed meanwhile. Start the larger operation again.
        aborted => Aborted,
        /// Bytes failed their digest, or a stored record cannot be read.
        corrupt => DataLoss,
        /// No answer came in time. The request may still have taken effect.
        timed_out => DeadlineExceeded,
        /// A failure that fits no other code, such as a bug or an I/O error.
        internal => Internal,
        /// The process has no such method.
        unimplemented => Unimplemented,
    }

    /// Whether repeating the same request may succeed.
    pub fn is_transient(&self) -> bool {
        matches!(self.code, Code::Unavailable | Code::DeadlineExceeded)
    }

    /// For the answer to a method that every account may call: whether the coordinator is too old to know that method.
    pub fn is_from_release_1(&self) -> bool {
        matches!(self.code, Code::PermissionDenied | Code::Unimplemented)
    }

    /// Puts the thing that failed in front of the cause.
    pub fn about(self, thing: impl Display) -> Self {
        Self { code: self.code, message: format!("{thing}: {}", self.message) }
    }

    /// This fault, as that of the item at `index` in a batch.
    pub fn at(self, index: usize) -> ItemProblem {
        ItemProblem { index: index as u32, problem: Some(self.into()) }
    }
}

/// Names the thing that an error is about.
pub trait Context<T> {
    fn about(self, thing: impl Display) -> Result<T>;
}

impl<T, E: Into<Fault>> Context<T> for Result<T, E> {
    fn about(self, thing: impl Display) -> Result<T> {
        self.map_err(|error| error.into().about(thing))
    }
}

impl From<Fault> for Status {
    fn from(mut fault: Fault) -> Self {
        // The message travels in a header, where escaping may triple its size. Peers cap headers at 16 KiB.
        const MAX_MESSAGE_BYTES: usize = 4800;
        if fault.message.len() > MAX_MESSAGE_BYTES {
            fault.message = drover_text::shorten(&fault.message, MAX_MESSAGE_BYTES);
        }
        Status::new(fault.code, fault.message)
    }
}

/// Whether a status means that the call was cut off. tonic marks a body that ends early only by this text.
fn was_cut_off(status: &Status) -> bool {
    match status.code() {
        Code::Cancelled | Code::Unknown => true,
        Code::Internal => status.message().starts_with("Unexpected EOF"),
        _ => false,
    }
}

impl From<Status> for Fault {
    /// A status with a source was made on this side by a failing connection, whatever code it was given.
    fn from(status: Status) -> Self {
        let Some(mut cause) = status.source() else {
            let code = if was_cut_off(&status) { Code::Unavailable } else { status.code() };
            return Self { code, message: status.message().into() };
        };
        if let Some(failure) = TlsFailure::behind(cause) {
            return failure.into();
        }
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        Self::unavailable(cause.to_string())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        let code = match error.kind() {
            io::ErrorKind::NotFound => Code::NotFound,
            io::ErrorKind::PermissionDenied => Code::PermissionDenied,
            io::ErrorKind::AlreadyExists => Code::AlreadyExists,
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                return Self::full(format!("the disk is full: {error}"));
            }
            _ => Code::Internal,
        };
        Self { code, message: error.to_string() }
    }
}

impl From<drover_values::Invalid> for Fault {
    fn from(invalid: drover_values::Invalid) -> Self {
        Self::invalid(invalid.message)
    }
}

impl From<prost::DecodeError> for Fault {
    fn from(error: prost::DecodeError) -> Self {
        Self::corrupt(error.to_string())
    }
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        Self { code: fault.code as i32, message: fault.message }
    }
}

impl From<Problem> for Fault {
    fn from(problem: Problem) -> Self {
        Self { code: Code::from_i32(problem.code), message: problem.message }
    }
}

impl From<ItemProblem> for Fault {
    fn from(item: ItemProblem) -> Self {
        item.problem.unwrap_or_default().into()
    }
}
