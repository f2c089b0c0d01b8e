//! Signs in with SCRAM-SHA-256-PLUS on behalf of sqlx, which lacks it.
//!
//! The proof of the password covers the certificate that the server showed, and the server proves
//! the same in return. So whoever ends TLS in between is found out, and learns no password.

use bytes::{BufMut, BytesMut};
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256_PLUS, ScramSha256};
use postgres_protocol::message::frontend;
use sha2::{Digest, Sha256, Sha384, Sha512};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::client::TlsStream;

use super::TunnelError;

const MAX_MESSAGE_BYTES: usize = 64 << 10;

/// The first byte of a message.
const AUTHENTICATION: u8 = b'R';
const ERROR_RESPONSE: u8 = b'E';

/// The kinds of an authentication message.
const CLEARTEXT_PASSWORD: u32 = 3;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

#[derive(PartialEq, Eq)]
pub enum SignIn {
    /// The server's next message is its `AuthenticationOk`, which sqlx waits for.
    Bound,
    /// sqlx has been sent the server's error.
    Refused,
}

pub async fn sign_in(
    client: &mut UnixStream,
    server: &mut TlsStream<TcpStream>,
) -> Result<SignIn, TunnelError> {
    let startup = read_body(client).await?;
    let Some(offer) = exchange(client, server, &frame(None, &startup)).await? else {
        return Ok(SignIn::Refused);
    };
    let mut mechanisms = data_of(SASL, &offer)
        .unwrap_or_default()
        .split(|byte| *byte == 0);
    if !mechanisms.any(|name| name == SCRAM_SHA_256_PLUS.as_bytes()) {
        return Err(TunnelError::NoChannelBinding(
            "the server does not offer SCRAM-SHA-256-PLUS for this user",
        ));
    }

    let binding = ChannelBinding::tls_server_end_point(certificate_hash(server)?);
    let mut scram = ScramSha256::new(&ask_for_password(client).await?, binding);
    let mut first = BytesMut::new();
    frontend::sasl_initial_response(SCRAM_SHA_256_PLUS, scram.message(), &mut first)?;
    let Some(challenge) = exchange(client, server, &first).await? else {
        return Ok(SignIn::Refused);
    };
    scram.update(data_of(SASL_CONTINUE, &challenge).ok_or(TunnelError::Protocol)?)?;

    let mut proof = BytesMut::new();
    frontend::sasl_response(scram.message(), &mut proof)?;
    let Some(servers_proof) = exchange(client, server, &proof).await? else {
        return Ok(SignIn::Refused);
    };
    scram.finish(data_of(SASL_FINAL, &servers_proof).ok_or(TunnelError::Protocol)?)?;
    Ok(SignIn::Bound)
}

/// Sends a message, and returns the authentication message that answers it. An error goes to the
/// client instead.
async fn exchange(
    client: &mut UnixStream,
    server: &mut TlsStream<TcpStream>,
    message: &[u8],
) -> Result<Option<Vec<u8>>, TunnelError> {
    server.write_all(message).await?;
    server.flush().await?;
    let tag = server.read_u8().await?;
    let body = read_body(server).await?;
    match tag {
        AUTHENTICATION => Ok(Some(body)),
        ERROR_RESPONSE => {
            client.write_all(&frame(Some(tag), &body)).await?;
            Ok(None)
        }
        _ => Err(TunnelError::Protocol),
    }
}

/// sqlx has found the password in the URL, in `PGPASSWORD` or in a password file.
async fn ask_for_password(client: &mut UnixStream) -> Result<Vec<u8>, TunnelError> {
    let request = frame(Some(AUTHENTICATION), &CLEARTEXT_PASSWORD.to_be_bytes());
    client.write_all(&request).await?;
    let _tag = client.read_u8().await?;
    let mut password = read_body(client).await?;
    let _terminator = password.pop();
    Ok(password)
}

fn data_of(kind: u32, authentication: &[u8]) -> Option<&[u8]> {
    authentication.strip_prefix(&kind.to_be_bytes())
}

/// A message's length counts its own four bytes.
async fn read_body(stream: &mut (impl AsyncRead + Unpin)) -> Result<Vec<u8>, TunnelError> {
    let length = stream.read_u32().await? as usize;
    if !(4..=MAX_MESSAGE_BYTES).contains(&length) {
        return Err(TunnelError::Protocol);
    }
    let mut body = vec![0; length - 4];
    stream.read_exact(&mut body).await?;
    Ok(body)
}

/// Only the start-up message has no tag.
fn frame(tag: Option<u8>, body: &[u8]) -> Vec<u8> {
    let mut message = Vec::from_iter(tag);
    message.put_u32(body.len() as u32 + 4);
    message.put_slice(body);
    message
}

/// RFC 5929, section 4.1: by the hash of the certificate's own signature, with SHA-256 in place of
/// MD5 and SHA-1.
fn certificate_hash(server: &TlsStream<TcpStream>) -> Result<Vec<u8>, TunnelError> {
    let (_, session) = server.get_ref();
    let chain = session.peer_certificates().unwrap_or_default();
    let certificate: &[u8] = chain.first().ok_or(TunnelError::Protocol)?;
    let algorithm = signature_algorithm(certificate).map_err(|_| TunnelError::Protocol)?;
    // Each pair of identifiers is RSA's and then ECDSA's.
    Ok(match algorithm[..] {
        [1, 2, 840, 113_549, 1, 1, 4 | 5 | 11] | [1, 2, 840, 10_045, 4, 3, 2] => {
            Sha256::digest(certificate).to_vec()
        }
        [1, 2, 840, 113_549, 1, 1, 12] | [1, 2, 840, 10_045, 4, 3, 3] => {
            Sha384::digest(certificate).to_vec()
        }
        [1, 2, 840, 113_549, 1, 1, 13] | [1, 2, 840, 10_045, 4, 3, 4] => {
            Sha512::digest(certificate).to_vec()
        }
        _ => {
            return Err(TunnelError::NoChannelBinding(
                "the server's certificate has an unusual kind of signature",
            ));
        }
    })
}

fn signature_algorithm(certificate: &[u8]) -> yasna::ASN1Result<Vec<u64>> {
    yasna::parse_der(certificate, |reader| {
        reader.read_sequence(|fields| {
            let _signed_part = fields.next().read_der()?;
            let algorithm = fields.next().read_sequence(|fields| {
                let identifier = fields.next().read_oid()?;
                let _parameters = fields.read_optional(|reader| reader.read_der())?;
                Ok(identifier)
            })?;
            let _signature = fields.next().read_der()?;
            Ok(algorithm.components().clone())
        })
    })
}
