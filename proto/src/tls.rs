//! Why a TLS handshake failed, in words that say what to fix.

use std::{error::Error, io};

use rustls::{AlertDescription, CertificateError, pki_types::UnixTime};

use crate::{Fault, units::Time};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TlsFailure {
    #[error(
        "its certificate expired at {not_after}, and this host's clock says {now}; \
         renew that certificate, or correct the clock"
    )]
    Expired { not_after: Time, now: Time },
    #[error(
        "its certificate is not valid until {not_before}, and this host's clock says {now}; \
         correct the clock that is wrong, here or there"
    )]
    NotYetValid { not_before: Time, now: Time },
    /// TLS has one alert for both causes, and it carries no dates.
    #[error(
        "it refuses this host's certificate as expired or not yet valid; \
         correct the clock that is wrong, here or there, or renew this host's certificate"
    )]
    RefusedForDates,
    /// Either side does not trust the other, whatever the time.
    #[error("{0}")]
    Untrusted(String),
}

fn time(unix: &UnixTime) -> Time {
    Time(i64::try_from(unix.as_secs()).unwrap_or(i64::MAX).saturating_mul(1000))
}

impl TlsFailure {
    /// The refusal of a certificate that is behind `error`, if there is one.
    pub fn behind(error: &(dyn Error + 'static)) -> Option<Self> {
        let mut cause = error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        // An `io::Error` does not give what it wraps as its source.
        let wrapped = cause.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
        if let Some(rustls::Error::InvalidCertificate(why)) = wrapped.and_then(|inner| inner.downcast_ref()) {
            match why {
                CertificateError::ExpiredContext { time: now, not_after } => {
                    return Some(Self::Expired { not_after: time(not_after), now: time(now) });
                }
                CertificateError::NotValidYetContext { time: now, not_before } => {
                    return Some(Self::NotYetValid { not_before: time(not_before), now: time(now) });
                }
                _ => {}
            }
        }
        // The peer's alert arrives once HTTP/2 has begun, and h2 keeps only the text of an I/O error.
        // This is the one place that reads that text.
        let text = cause.to_string();
        if text.contains(&rustls::Error::AlertReceived(AlertDescription::CertificateExpired).to_string()) {
            return Some(Self::RefusedForDates);
        }
        let is_untrusted = text.contains("invalid peer certificate") || text.contains("received fatal alert");
        is_untrusted.then_some(Self::Untrusted(text))
    }

    /// Whether a clock or the age of a certificate is the cause.
    pub fn is_about_dates(&self) -> bool {
        !matches!(self, Self::Untrusted(_))
    }
}

impl From<TlsFailure> for Fault {
    /// A wrong clock or an expired certificate does not mean that the caller's credentials are wrong. So the host only
    /// counts as unavailable.
    fn from(failure: TlsFailure) -> Self {
        let message = format!("TLS: {failure}");
        if failure.is_about_dates() { Self::unavailable(message) } else { Self::unauthenticated(message) }
    }
}
