//! Length-prefixed messages on a QUIC stream.

use bytes::Bytes;
use quinn::{RecvStream, SendStream, WriteError};
use tokio::io::AsyncReadExt;

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("it announced a message of {len} bytes, where the limit is {limit}")]
    Oversized { len: usize, limit: usize },
    #[error("the stream ended")]
    Ended,
}

pub async fn write(stream: &mut SendStream, message: Bytes) -> Result<(), WriteError> {
    let len = Bytes::copy_from_slice(&(message.len() as u32).to_be_bytes());
    stream.write_all_chunks(&mut [len, message]).await
}

pub async fn read(stream: &mut RecvStream, limit: usize) -> Result<Bytes, ReadError> {
    let len = stream.read_u32().await.or(Err(ReadError::Ended))? as usize;
    if len > limit {
        return Err(ReadError::Oversized { len, limit });
    }
    let mut message = Vec::with_capacity(len);
    while message.len() < len {
        let rest = len - message.len();
        if !matches!((&mut *stream).take(rest as u64).read_buf(&mut message).await, Ok(1..)) {
            return Err(ReadError::Ended);
        }
    }
    Ok(message.into())
}
