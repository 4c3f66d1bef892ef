//! The bytes of `raft-link/1`. Numbers are big-endian.
//!
//! | Direction | Bytes | Meaning |
//! |---|---|---|
//! | forward | `u32` length, then as many bytes | a frame; length 0 keeps an idle link open |
//! | back | 0, `u64` count | a receipt: the receiver lives, and has read so many bytes |
//! | back | 1, `u16` length, UTF-8 | a refusal, after which the link closes |

use std::collections::VecDeque;
use std::io::{self, IoSlice};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use raft_core::Endpoint;

use crate::text::{invalid, printable};

const HEADER: usize = 4;
/// Up to this size, copying a frame is cheaper than another slice or another TLS record.
const COPIED: usize = 4096;
const READ_BUFFER: usize = 64 << 10;
const LEAST_READ: usize = 4096;
const LONGEST_REASON: usize = 1024;
const RECEIPT: u8 = 0;
const REFUSAL: u8 = 1;

fn check_size(size: usize) -> io::Result<()> {
    let limit = Endpoint::MAX_FRAME_SIZE;
    if size > limit {
        return Err(invalid(format!("a frame of {size} bytes is over the limit of {limit}")));
    }
    Ok(())
}

/// Frames that wait to be written.
#[derive(Default)]
pub(super) struct Outbox {
    chunks: VecDeque<Bytes>,
    scratch: BytesMut,
    /// Bytes ever queued.
    pub total: u64,
}

impl Outbox {
    pub fn push(&mut self, frames: Vec<Bytes>) -> io::Result<()> {
        for frame in frames {
            check_size(frame.len())?;
            self.total += (HEADER + frame.len()) as u64;
            self.scratch.put_u32(frame.len() as u32);
            if frame.len() <= COPIED {
                self.scratch.extend_from_slice(&frame);
            } else {
                self.chunks.extend([self.scratch.split().freeze(), frame]);
            }
        }
        if !self.scratch.is_empty() {
            self.chunks.push_back(self.scratch.split().freeze());
        }
        Ok(())
    }
}

impl Buf for Outbox {
    fn remaining(&self) -> usize {
        self.chunks.iter().map(Bytes::len).sum()
    }

    fn has_remaining(&self) -> bool {
        !self.chunks.is_empty()
    }

    fn chunk(&self) -> &[u8] {
        self.chunks.front().map_or(&[], |chunk| chunk)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        for (slice, chunk) in slices.iter_mut().zip(&self.chunks) {
            *slice = IoSlice::new(chunk);
        }
        slices.len().min(self.chunks.len())
    }

    fn advance(&mut self, mut count: usize) {
        while let Some(written) = self.chunks.pop_front_if(|chunk| chunk.len() <= count) {
            count -= written.len();
        }
        if let Some(chunk) = self.chunks.front_mut() {
            chunk.advance(count);
        }
    }
}

/// Cuts frames out of what was read, without copying them.
#[derive(Default)]
pub(super) struct Inbox {
    buffer: BytesMut,
}

impl Inbox {
    pub fn next_frame(&mut self) -> io::Result<Option<Bytes>> {
        while let Some(size) = self.next_size()?.filter(|size| self.buffer.len() >= HEADER + size) {
            self.buffer.advance(HEADER);
            if size > 0 {
                return Ok(Some(self.buffer.split_to(size).freeze()));
            }
        }
        Ok(None)
    }

    /// Where to read next. A large frame gets a buffer of its own, which is freed with it.
    pub fn room(&mut self) -> io::Result<&mut BytesMut> {
        let needed = self.next_size()?.map_or(LEAST_READ, |size| HEADER + size);
        if self.buffer.capacity() < needed {
            let mut fresh = BytesMut::with_capacity(needed.max(READ_BUFFER));
            fresh.extend_from_slice(&self.buffer);
            self.buffer = fresh;
        }
        Ok(&mut self.buffer)
    }

    fn next_size(&self) -> io::Result<Option<usize>> {
        let size = self.buffer.first_chunk().map(|header| u32::from_be_bytes(*header) as usize);
        size.map(check_size).transpose()?;
        Ok(size)
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Reply {
    Receipt(u64),
    Refusal(String),
}

impl Reply {
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Receipt(count) => [&[RECEIPT][..], &count.to_be_bytes()].concat(),
            Self::Refusal(reason) => {
                let reason = &reason.as_bytes()[..reason.floor_char_boundary(LONGEST_REASON)];
                [&[REFUSAL][..], &(reason.len() as u16).to_be_bytes(), reason].concat()
            }
        }
    }

    /// Takes the first reply out of `buffer`, if all of it is there.
    pub fn decode(buffer: &mut BytesMut) -> io::Result<Option<Self>> {
        let (reply, size) = match &buffer[..] {
            [RECEIPT, rest @ ..] => {
                let Some(count) = rest.first_chunk() else { return Ok(None) };
                (Self::Receipt(u64::from_be_bytes(*count)), 1 + count.len())
            }
            [REFUSAL, high, low, rest @ ..] => {
                let size = u16::from_be_bytes([*high, *low]).into();
                let Some(reason) = rest.get(..size) else { return Ok(None) };
                (Self::Refusal(printable(&String::from_utf8_lossy(reason))), 3 + size)
            }
            [] | [REFUSAL, ..] => return Ok(None),
            [kind, ..] => {
                return Err(invalid(format!("the peer sent a reply of unknown kind {kind}")));
            }
        };
        buffer.advance(size);
        Ok(Some(reply))
    }
}
