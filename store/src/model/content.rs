//! What a path holds: chunk lists, their pages, link targets.

use super::encoding::{Decoded, Input, Malformed, put_bytes, put_number, require};
use super::{derive, prefix};
use crate::{ChunkKey, MAX_CHUNK_BYTES};

/// The first byte of a page record.
pub const PAGE: u8 = 1;
const MAX_INLINE_CHUNKS: usize = 32;
const MIN_PAGE_CHUNKS: usize = 64;
const MAX_PAGE_CHUNKS: usize = 2048;
/// Past its minimum, a page ends at one chunk in this many.
const PAGE_CUT_ODDS: u16 = 512;
/// Leaves room in a record for the longest path and version.
pub const MAX_PAGES: usize = 27_000;
const MAX_LINK_BYTES: usize = 4095;

/// Names a file's whole content. For a file of one chunk it is that chunk's key.
pub type ContentId = [u8; 16];

/// A run of a file's bytes: a chunk, or all the chunks of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    /// BLAKE3 of the chunk, or of the page's record.
    pub hash: [u8; 32],
    pub length: u32,
}

impl Span {
    pub fn of_chunk(bytes: &[u8]) -> Self {
        Self { hash: blake3::hash(bytes).into(), length: bytes.len() as u32 }
    }

    pub fn key(&self) -> ChunkKey {
        prefix(&self.hash)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.hash);
        put_number(out, self.length.into());
    }

    pub fn decode(input: &mut Input, max_length: usize) -> Decoded<Self> {
        let span = Self { hash: input.array()?, length: input.at_most(max_length as u64)? as u32 };
        require(span.length > 0, "it lists an empty chunk")?;
        Ok(span)
    }
}

pub fn total_length(spans: &[Span]) -> u64 {
    spans.iter().map(|span| u64::from(span.length)).sum()
}

fn encode_spans(spans: &[Span], out: &mut Vec<u8>) {
    put_number(out, spans.len() as u64);
    spans.iter().for_each(|span| span.encode(out));
}

pub fn encode_page(chunks: &[Span]) -> Vec<u8> {
    let mut record = vec![PAGE];
    encode_spans(chunks, &mut record);
    record
}

pub fn decode_page(record: &[u8]) -> Decoded<Vec<Span>> {
    let mut input = Input(record);
    require(input.byte()? == PAGE, "it is not a page")?;
    let chunks = input.list(MAX_PAGE_CHUNKS, |input| Span::decode(input, MAX_CHUNK_BYTES))?;
    input.finish()?;
    Ok(chunks)
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Content {
    /// The version's content could not be found on any host that was asked.
    Withdrawn,
    Deleted,
    Link(Vec<u8>),
    Chunks(Vec<Span>),
    Pages(Vec<Span>),
    Directory,
}

impl Content {
    /// A file's content, and the records of the pages that it names.
    pub fn of_file(chunks: Vec<Span>) -> (Self, Vec<Vec<u8>>) {
        if chunks.len() <= MAX_INLINE_CHUNKS {
            return (Self::Chunks(chunks), Vec::new());
        }
        let ends_page = |chunk: &Span| {
            u16::from_le_bytes([chunk.hash[30], chunk.hash[31]]).is_multiple_of(PAGE_CUT_ODDS)
        };
        let (mut pages, mut records, mut rest) = (Vec::new(), Vec::new(), &chunks[..]);
        while !rest.is_empty() {
            let most = rest.len().min(MAX_PAGE_CHUNKS);
            let count = (MIN_PAGE_CHUNKS..most).find(|&count| ends_page(&rest[count - 1]));
            let page;
            (page, rest) = rest.split_at(count.unwrap_or(most));
            let record = encode_page(page);
            pages.push(Span {
                hash: blake3::hash(&record).into(),
                length: total_length(page) as u32,
            });
            records.push(record);
        }
        (Self::Pages(pages), records)
    }

    pub fn is_live(&self) -> bool {
        !matches!(self, Self::Deleted | Self::Withdrawn)
    }

    pub fn is_file(&self) -> bool {
        matches!(self, Self::Chunks(_) | Self::Pages(_))
    }

    pub fn is_directory(&self) -> bool {
        matches!(self, Self::Directory)
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Chunks(spans) | Self::Pages(spans) => total_length(spans),
            _ => 0,
        }
    }

    pub fn pages(&self) -> &[Span] {
        match self {
            Self::Pages(pages) => pages,
            _ => &[],
        }
    }

    pub fn is_one_chunk(&self) -> bool {
        matches!(self, Self::Chunks(chunks) if chunks.len() == 1)
    }

    pub fn id(&self) -> ContentId {
        match self {
            Self::Chunks(chunks) if chunks.len() == 1 => chunks[0].key(),
            _ => {
                let mut encoded = vec![self.kind()];
                self.encode(&mut encoded);
                derive(b'c', &[&encoded])
            }
        }
    }

    pub fn kind(&self) -> u8 {
        match self {
            Self::Deleted => 0,
            Self::Withdrawn => 1,
            Self::Directory => 2,
            Self::Link(_) => 3,
            Self::Chunks(_) => 4,
            Self::Pages(_) => 5,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Link(target) => put_bytes(out, target),
            Self::Chunks(spans) | Self::Pages(spans) => encode_spans(spans, out),
            Self::Deleted | Self::Withdrawn | Self::Directory => {}
        }
    }

    pub fn decode(kind: u8, input: &mut Input) -> Decoded<Self> {
        let mut spans =
            |limit, max_length| input.list(limit, |input| Span::decode(input, max_length));
        Ok(match kind {
            0 => Self::Deleted,
            1 => Self::Withdrawn,
            2 => Self::Directory,
            3 => {
                let target = input.bytes()?;
                let valid = (1..=MAX_LINK_BYTES).contains(&target.len()) && !target.contains(&0);
                require(valid, "its link target is not a path")?;
                Self::Link(target.to_vec())
            }
            4 => Self::Chunks(spans(MAX_INLINE_CHUNKS, MAX_CHUNK_BYTES)?),
            5 => {
                let pages = spans(MAX_PAGES, MAX_PAGE_CHUNKS * MAX_CHUNK_BYTES)?;
                require(!pages.is_empty(), "it lists no pages")?;
                Self::Pages(pages)
            }
            _ => return Err(Malformed("it is of an unknown kind")),
        })
    }
}
