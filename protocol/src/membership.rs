//! The cluster secret, and the proof of it that opens every connection.

use std::fmt;
use std::str::FromStr;

use zeroize::Zeroizing;

/// Changes whenever two releases could not understand each other.
pub const WIRE_VERSION: u16 = 1;
/// The length of a proof. Its layout is the same in every version, so a mismatch can be named.
pub const PROOF_BYTES: usize = 2 + blake3::OUT_LEN;

/// What all members of a cluster share.
#[derive(Clone)]
pub struct Secret(Zeroizing<[u8; 32]>);

/// The text is not a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}. A secret is the 64 hexadecimal digits that `potluck secret` prints")]
pub struct BadSecret(String);

/// Why a peer is not let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// The proof does not match.
    #[error("it has a different cluster secret. Give every host the same secret")]
    WrongSecret,
    /// The peer speaks this other version.
    #[error(
        "it speaks protocol version {0} and this host speaks version {WIRE_VERSION}. \
         Install the same release on both"
    )]
    WrongVersion(u16),
}

/// What a proof is bound to, so that it is worthless on any other connection or reflected back.
#[derive(Clone, Copy)]
pub struct Binding<'a> {
    /// The authenticated identity of the side that proves.
    pub prover: &'a [u8],
    /// The authenticated identity of the side that checks.
    pub verifier: &'a [u8],
    /// Keying material exported from the connection's handshake.
    pub channel: &'a [u8; 32],
}

impl Secret {
    /// Wraps 32 random bytes.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    /// The form that people copy between hosts.
    pub fn to_text(&self) -> Zeroizing<String> {
        Zeroizing::new(blake3::Hash::from_bytes(*self.0).to_hex().to_string())
    }

    /// The key that seals group datagrams and picks the default group.
    pub fn group_key(&self) -> [u8; 32] {
        blake3::derive_key("potluck 1 group key", &*self.0)
    }

    /// Shows a peer that this host knows the secret.
    pub fn prove(&self, binding: Binding) -> [u8; PROOF_BYTES] {
        let mut proof = [0; PROOF_BYTES];
        proof[..2].copy_from_slice(&WIRE_VERSION.to_be_bytes());
        proof[2..].copy_from_slice(self.mac(binding).as_bytes());
        proof
    }

    /// Checks a peer's proof, in constant time.
    pub fn verify(&self, binding: Binding, proof: &[u8; PROOF_BYTES]) -> Result<(), Rejection> {
        match u16::from_be_bytes([proof[0], proof[1]]) {
            WIRE_VERSION if self.mac(binding) == proof[2..] => Ok(()),
            WIRE_VERSION => Err(Rejection::WrongSecret),
            other => Err(Rejection::WrongVersion(other)),
        }
    }

    fn mac(&self, binding: Binding) -> blake3::Hash {
        let key = Zeroizing::new(blake3::derive_key("potluck 1 membership proof", &*self.0));
        let mut mac = blake3::Hasher::new_keyed(&key);
        for part in [binding.prover, binding.verifier, binding.channel] {
            mac.update(&(part.len() as u64).to_be_bytes()).update(part);
        }
        mac.finalize()
    }
}

impl FromStr for Secret {
    type Err = BadSecret;

    fn from_str(text: &str) -> Result<Self, BadSecret> {
        let text = text.trim();
        match (blake3::Hash::from_hex(text), text.chars().count()) {
            (Ok(bytes), _) => Ok(Self::new(bytes.into())),
            (Err(_), 0) => Err(BadSecret("it is empty".into())),
            (Err(_), 64) => Err(BadSecret("it has characters other than 0-9 and a-f".into())),
            (Err(_), count) => Err(BadSecret(format!("it has {count} characters"))),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BINDING: Binding = Binding { prover: b"a", verifier: b"b", channel: &[1; 32] };

    #[test]
    fn a_proof_holds_for_one_secret_one_direction_and_one_connection() {
        let secret = Secret::new([7; 32]);
        let proof = secret.prove(BINDING);
        assert_eq!(secret.verify(BINDING, &proof), Ok(()));
        let refused = Err(Rejection::WrongSecret);
        assert_eq!(Secret::new([8; 32]).verify(BINDING, &proof), refused);
        let reflected = Binding { prover: b"b", verifier: b"a", ..BINDING };
        assert_eq!(secret.verify(reflected, &proof), refused);
        assert_eq!(secret.verify(Binding { channel: &[2; 32], ..BINDING }, &proof), refused);
    }

    #[test]
    fn another_version_is_named() {
        let secret = Secret::new([7; 32]);
        let mut proof = secret.prove(BINDING);
        proof[1] = 9;
        assert_eq!(secret.verify(BINDING, &proof), Err(Rejection::WrongVersion(9)));
    }

    #[test]
    fn a_secret_survives_spaces_and_capitals_but_not_a_lost_digit() {
        let text = Secret::new([0xAB; 32]).to_text();
        let typed: Secret = format!(" {}\r\n", text.to_uppercase()).parse().unwrap();
        assert_eq!(typed.to_text(), text);
        let error = text[1..].parse::<Secret>().unwrap_err().to_string();
        assert!(error.contains("63 characters") && !error.contains("abab"), "{error}");
    }
}
