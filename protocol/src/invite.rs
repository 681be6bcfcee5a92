//! The invite: one line that tells a new device where the server is, how to know it, and how to prove itself.

use std::fmt;
use std::str::FromStr;

use url::Url;

use crate::text::{ParseError, hex_bytes, serde_as_text};

const SCHEME: &str = "ubidata-invite";

hex_bytes!(
    /// Names the one certificate that a device accepts from its server.
    CertificatePin, 32, "a certificate pin"
);

impl CertificatePin {
    pub fn of(certificate_der: &[u8]) -> Self {
        Self(blake3::hash(certificate_der).into())
    }
}

/// An invite's token or a device's credential. `Debug` hides it, so that it stays out of logs.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret([u8; 16]);

impl Secret {
    pub const fn from_bytes(random: [u8; 16]) -> Self {
        Self(random)
    }

    /// What a server stores in its place. Secrets are random, so a fast hash is enough.
    pub fn digest(&self) -> [u8; 32] {
        blake3::derive_key("ubidata stored secret", &self.0)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl fmt::Display for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl FromStr for Secret {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| ParseError::expected("a secret"))?;
        Ok(Self(bytes))
    }
}

serde_as_text!(Secret);

/// `ubidata-invite://HOST:PORT/PIN/TOKEN`, which needs no quoting in a shell.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Invite {
    /// `HOST:PORT`.
    pub address: String,
    pub pin: CertificatePin,
    pub token: Secret,
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}://{}/{}/{}", self.address, self.pin, self.token)
    }
}

impl FromStr for Invite {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parse = || {
            let url = Url::parse(text.trim()).ok().filter(|url| url.scheme() == SCHEME)?;
            let (pin, token) = url.path().strip_prefix('/')?.split_once('/')?;
            let address = format!("{}:{}", url.host_str()?, url.port()?);
            Some(Self { address, pin: pin.parse().ok()?, token: token.parse().ok()? })
        };
        parse().ok_or(ParseError::expected(
            "an invite: copy the whole line that `f-mem invite` or `m-mem invite` printed, from ubidata-invite:// on",
        ))
    }
}
