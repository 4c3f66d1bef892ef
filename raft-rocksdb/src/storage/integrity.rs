//! Finds the damage that RocksDB's own recovery misses.
//!
//! Its WAL and MANIFEST files are journals of checksummed fragments, but it trusts a fragment's
//! header before it has checked it. A wrong length or a zeroed header silently drops what follows,
//! and a wrong type does that too, or makes it spin for ever. So they are read here first.
//!
//! It also refuses a write that a power loss left with zeros for its last sectors, which happens
//! where a file's new size is recorded before its new bytes. Such a tail is cut off here.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use raft_core::Result;

use crate::error::{At, damaged, if_present};
use crate::folder;

/// A fragment never crosses a block's end.
const BLOCK_SIZE: usize = 32 << 10;
/// A checksum of type and payload (4 bytes), the payload's length (2) and the type (1).
const HEADER_SIZE: usize = 7;
/// The least that a disk writes at once. Larger sectors and pages are multiples of it.
const SECTOR_SIZE: usize = 512;
/// Ends each write, so that a whole one never ends in zeros. Otherwise damage to an acknowledged
/// write could pass for a torn one.
pub(super) const END_OF_WRITE: [u8; 1] = [0xff];
/// Holds the name and size that the MANIFEST had at the last clean close.
const SEAL: &str = "SEALED";

/// Changes nothing unless the database is sound but for a tail of zeros in its newest WAL.
pub(super) fn check_and_trim(database: &Path) -> Result<()> {
    let (name, manifest) = current_manifest(database)?;
    let size = fs::metadata(&manifest).at(&manifest)?.len();
    if sealed_size(database, &name).is_some_and(|sealed| size < sealed) {
        return Err(damaged(&manifest, "it is shorter than when the node stopped"));
    }

    let files = folder::names_in(database)?.into_iter().map(|name| database.join(name));
    let mut wals: Vec<_> = files.filter(|file| wal_number(file).is_some()).collect();
    wals.sort_by_key(|file| wal_number(file));
    let Some(newest) = wals.pop() else {
        return Err(damaged(database, "its write-ahead file (*.log) is missing"));
    };
    let end_of = |journal| File::open(journal).map(BufReader::new).and_then(scan).at(journal);
    let corrupt =
        |journal, offset| Err(damaged(journal, format!("the record at byte {offset} is corrupt")));
    for journal in wals.iter().chain([&manifest]) {
        if let End::Damaged(offset) | End::ZerosWithin(offset) = end_of(journal)? {
            return corrupt(journal, offset);
        }
    }
    match end_of(&newest)? {
        End::Plain => Ok(()),
        End::ZerosFrom(offset) | End::ZerosWithin(offset) => truncate(&newest, offset).at(&newest),
        End::Damaged(offset) => corrupt(&newest, offset),
    }
}

/// Synced, because the file is no longer the newest once the database has opened.
fn truncate(file: &Path, size: usize) -> io::Result<()> {
    let file = File::options().write(true).open(file)?;
    file.set_len(size as u64)?;
    file.sync_all()
}

/// Needs no sync: a MANIFEST only grows, so an older, partial or missing seal refuses nothing.
pub(super) fn seal(database: &Path) -> Result<()> {
    let (name, manifest) = current_manifest(database)?;
    let size = fs::metadata(&manifest).at(&manifest)?.len();
    folder::sync(&manifest)?;
    fs::write(database.join(SEAL), format!("{name} {size}\n")).at(database)
}

fn sealed_size(database: &Path, manifest: &str) -> Option<u64> {
    let seal = fs::read_to_string(database.join(SEAL)).ok()?;
    seal.strip_prefix(manifest)?.strip_prefix(' ')?.trim_end().parse().ok()
}

fn wal_number(file: &Path) -> Option<u64> {
    file.file_name()?.to_str()?.strip_suffix(".log")?.parse().ok()
}

fn current_manifest(database: &Path) -> Result<(String, PathBuf)> {
    let current = database.join("CURRENT");
    let bytes = if_present(fs::read(&current)).at(&current)?.unwrap_or_default();
    let name = String::from_utf8_lossy(&bytes).trim_end().to_owned();
    let manifest = database.join(&name);
    if !name.starts_with("MANIFEST-") || !manifest.is_file() {
        return Err(damaged(&current, "it is missing, or names no MANIFEST file that exists"));
    }
    Ok((name, manifest))
}

/// What follows a journal's whole fragments. An offset is that of the first other fragment.
#[derive(Debug, PartialEq)]
enum End {
    /// Nothing, or a fragment that the file ends within.
    Plain,
    /// Only zeros.
    ZerosFrom(usize),
    /// The start of a fragment, and only zeros from a sector boundary within it.
    ZerosWithin(usize),
    Damaged(usize),
}

fn scan(mut journal: impl BufRead) -> io::Result<End> {
    let mut block = Vec::with_capacity(BLOCK_SIZE);
    let mut block_start = 0;
    loop {
        block.clear();
        journal.by_ref().take(BLOCK_SIZE as u64).read_to_end(&mut block)?;
        if block.is_empty() {
            return Ok(End::Plain);
        }
        let mut position = 0;
        while let Some((header, rest)) = block[position..].split_first_chunk() {
            let fragment = Fragment::new(header);
            if fragment.is_whole(rest) {
                position += HEADER_SIZE + fragment.length;
                continue;
            }
            let offset = block_start + position;
            let is_cut_off_at = |end: usize| match block.get(position + HEADER_SIZE..end) {
                Some(rest) => {
                    position + HEADER_SIZE + fragment.length <= BLOCK_SIZE
                        && fragment.is_cut_off(rest)
                }
                None => true,
            };
            if is_cut_off_at(block.len()) {
                return Ok(End::Plain);
            }
            let zeros = block.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
            let sector = zeros.next_multiple_of(SECTOR_SIZE);
            return Ok(if !all_zero(journal)? {
                End::Damaged(offset)
            } else if zeros <= position {
                End::ZerosFrom(offset)
            } else if sector < block.len() && is_cut_off_at(sector) {
                End::ZerosWithin(offset)
            } else {
                End::Damaged(offset)
            });
        }
        block_start += BLOCK_SIZE;
    }
}

fn all_zero(reader: impl BufRead) -> io::Result<bool> {
    let other = reader.bytes().find(|byte| !matches!(byte, Ok(0)));
    Ok(other.transpose()?.is_none())
}

struct Fragment {
    checksum: u32,
    length: usize,
    kind: u8,
}

impl Fragment {
    fn new(&[a, b, c, d, low, high, kind]: &[u8; HEADER_SIZE]) -> Self {
        // RocksDB stores a checksum rotated, and with a constant added.
        let checksum = u32::from_le_bytes([a, b, c, d]).wrapping_sub(0xa282_ead8).rotate_left(15);
        Self { checksum, length: u16::from_le_bytes([low, high]).into(), kind }
    }

    /// A record's only, first, middle or last fragment. Our options produce no other type.
    fn has_known_kind(&self) -> bool {
        (1..=4).contains(&self.kind)
    }

    fn is_whole(&self, rest: &[u8]) -> bool {
        let checksum = |payload| crc32c::crc32c_append(crc32c::crc32c(&[self.kind]), payload);
        self.has_known_kind() && rest.get(..self.length).map(checksum) == Some(self.checksum)
    }

    /// The file ends within it. If a shorter payload matches, it is the length that is wrong.
    fn is_cut_off(&self, rest: &[u8]) -> bool {
        let mut checksum = crc32c::crc32c(&[self.kind]);
        let completes = |&byte: &u8| {
            checksum = crc32c::crc32c_append(checksum, &[byte]);
            checksum == self.checksum
        };
        self.has_known_kind() && self.length > rest.len() && !rest.iter().any(completes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A WAL that RocksDB wrote, with a value of each size.
    fn journal(sizes: &[usize]) -> Vec<u8> {
        let folder = tempfile::tempdir().unwrap();
        let db = rocksdb::DB::open_default(&folder).unwrap();
        for &size in sizes {
            db.put("key", vec![7; size]).unwrap();
        }
        let mut files = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
        fs::read(files.find(|file| wal_number(file).is_some()).unwrap()).unwrap()
    }

    #[test]
    fn every_flipped_bit_is_damage() {
        let whole = journal(&[10, 200, 0, 30]);
        for bit in 0..whole.len() * 8 {
            let mut bytes = whole.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            let found = scan(&bytes[..]).unwrap();
            assert!(
                matches!(found, End::Damaged(offset) if offset <= bit / 8),
                "bit {bit}: {found:?}"
            );
        }
    }

    #[test]
    fn a_journal_may_end_anywhere() {
        // The first record leaves less than a header's room in its block.
        let whole = journal(&[BLOCK_SIZE - 30, 100, BLOCK_SIZE, 5]);
        let near_a_block_end = |end: &usize| (end + 40) % BLOCK_SIZE < 240;
        for end in (0..=whole.len()).filter(near_a_block_end).step_by(3).chain([whole.len()]) {
            assert_eq!(scan(&whole[..end]).unwrap(), End::Plain, "cut at {end}");
        }
    }

    #[test]
    fn zeroes_are_damage_unless_nothing_follows() {
        let whole = journal(&[10, 2 * BLOCK_SIZE]);
        let padded = [whole.clone(), vec![0; 2 * BLOCK_SIZE]].concat();
        assert_eq!(scan(&padded[..]).unwrap(), End::ZerosFrom(whole.len()));
        let mut holed = whole;
        holed[BLOCK_SIZE..2 * BLOCK_SIZE].fill(0);
        assert_eq!(scan(&holed[..]).unwrap(), End::Damaged(BLOCK_SIZE));
    }

    #[test]
    fn zeros_within_a_fragment_must_begin_at_a_sector_boundary() {
        // The second fragment's header lies across the first boundary.
        let (second, whole) = (journal(&[482]).len(), journal(&[482, 600]));
        assert!((SECTOR_SIZE - HEADER_SIZE + 1..SECTOR_SIZE).contains(&second), "{second}");
        let zeroed_from = |start: usize| {
            let mut bytes = whole.clone();
            bytes[start..].fill(0);
            scan(&bytes[..]).unwrap()
        };
        assert_eq!(zeroed_from(SECTOR_SIZE), End::ZerosWithin(second));
        assert_eq!(zeroed_from(2 * SECTOR_SIZE), End::ZerosWithin(second));
        assert_eq!(zeroed_from(2 * SECTOR_SIZE + 1), End::Damaged(second));
    }
}
