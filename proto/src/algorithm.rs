//! Converts between the API's hash algorithms and those of digests.

use crate::{Algorithm, v1::HashAlgorithm};

impl From<HashAlgorithm> for Algorithm {
    fn from(wire: HashAlgorithm) -> Self {
        if wire == HashAlgorithm::Sha256 { Self::Sha256 } else { Self::Blake3 }
    }
}

impl From<Algorithm> for HashAlgorithm {
    fn from(algorithm: Algorithm) -> Self {
        if algorithm == Algorithm::Sha256 { Self::Sha256 } else { Self::Blake3 }
    }
}
