//! Reads RocksDB's WAL and MANIFEST files, to tell a write that a power loss tore from damage.
//!
//! A journal is a row of writes. Each is one or more checksummed fragments, and is synced before
//! the next begins. So only the last can be torn, and any trace of a later write proves that an
//! earlier one was synced. The sectors that a power loss did not persist, in whichever order, read
//! as zeros from where the write began. Nothing else is taken for a tear.

use std::ops::Range;

/// A fragment never crosses a block's end.
const BLOCK_SIZE: usize = 32 << 10;
/// A checksum of type and payload (4 bytes), the payload's length (2) and the type (1).
const HEADER_SIZE: usize = 7;
/// The least that a disk writes at once. Larger sectors and pages are multiples of it.
const SECTOR_SIZE: usize = 512;
/// Has no zero, so the last sector of a whole write never looks lost.
const TRAILER_MARK: [u8; 4] = *b"\xfeND\xff";
const TRAILER_SIZE: usize = 4 + TRAILER_MARK.len();
/// What RocksDB puts before a batch's log data: a tag and a length.
const LOG_DATA_HEADER_SIZE: usize = 2;
const CRC32C_POLYNOMIAL: u32 = 0x82f6_3b78;

/// The log data that ends a batch of this size. It tells where the write began, even if all its
/// headers are lost. RocksDB skips it when it replays the WAL.
pub(super) fn trailer(batch_size: usize) -> Vec<u8> {
    let size = (batch_size + LOG_DATA_HEADER_SIZE + TRAILER_SIZE) as u32;
    [size.to_le_bytes(), TRAILER_MARK].concat()
}

/// What follows a journal's whole fragments.
#[derive(Debug, PartialEq)]
pub(super) enum End {
    /// Nothing, or a fragment that the file ends within.
    Plain,
    /// Only zeros, from this offset.
    Zeros(usize),
    /// A last write with lost sectors, which begins at this offset.
    Torn(usize),
    /// The fragment at this offset is broken, and no power loss explains it.
    Damaged(usize),
}

pub(super) fn scan(journal: &[u8]) -> End {
    let (mut start, mut offset) = (0, 0);
    while let Some(fragment) = Fragment::after(journal, offset) {
        if fragment.is_whole() {
            offset = fragment.end();
            start = if fragment.ends_write() { offset } else { start };
        } else if fragment.is_cut_off() {
            break;
        } else if all_zero(&journal[fragment.offset..]) {
            return End::Zeros(fragment.offset);
        } else if (LastWrite { journal, start }).is_torn_from(offset) {
            return End::Torn(start);
        } else {
            return End::Damaged(fragment.offset);
        }
    }
    End::Plain
}

/// The claim that all from `start` to the journal's end is one write.
struct LastWrite<'a> {
    journal: &'a [u8],
    start: usize,
}

impl LastWrite<'_> {
    /// Whether the claim holds, and lost sectors explain each broken fragment from `offset` on.
    fn is_torn_from(&self, mut offset: usize) -> bool {
        if self.ends_with_another_writes_trailer() {
            return false;
        }
        while let Some(fragment) = Fragment::after(self.journal, offset) {
            let is_broken = !fragment.is_whole();
            // A write's own bytes may fill a sector with zeros, which must not excuse a flipped bit.
            // But a lost sector may have had just one bit set.
            let is_kept = |byte: usize| !self.has_lost_sector(byte..byte + 1);
            if is_broken && fragment.byte_with_flipped_bit().is_some_and(is_kept) {
                return false;
            }
            if is_broken && self.has_lost_sector(fragment.offset..fragment.offset + HEADER_SIZE) {
                // Its length is unknown, so the next sure place of a header is the next block.
                offset = block_end(fragment.offset);
                if self.has_a_write_beginning_in(fragment.offset + 1..offset) {
                    return false;
                }
                continue;
            }
            let is_explained = !is_broken
                || fragment.is_cut_off()
                || fragment.is_possible() && self.has_lost_sector(fragment.offset..fragment.end());
            let is_later = fragment.begins_write() && fragment.offset != after_padding(self.start);
            if !is_explained || is_later {
                return false;
            }
            offset = fragment.end();
            if fragment.ends_write() {
                return offset >= self.journal.len();
            }
        }
        true
    }

    fn has_lost_sector(&self, range: Range<usize>) -> bool {
        let sectors = range.start / SECTOR_SIZE..range.end.div_ceil(SECTOR_SIZE);
        sectors.map(|number| number * SECTOR_SIZE).any(|sector| {
            let own = sector.max(self.start)..(sector + SECTOR_SIZE).min(self.journal.len());
            self.journal.get(own).is_some_and(|bytes| !bytes.is_empty() && all_zero(bytes))
        })
    }

    fn has_a_write_beginning_in(&self, range: Range<usize>) -> bool {
        let mut fragments = range.filter_map(|offset| Fragment::after(self.journal, offset));
        fragments.any(|fragment| fragment.begins_write() && fragment.is_whole())
    }

    fn ends_with_another_writes_trailer(&self) -> bool {
        let Some((rest, &TRAILER_MARK)) = self.journal.split_last_chunk() else { return false };
        let Some((before, size)) = rest.split_last_chunk() else { return false };
        // A fragment's header, or a lost sector, may have taken the place of the size.
        let is_readable = self.journal.len() % BLOCK_SIZE >= HEADER_SIZE + TRAILER_SIZE
            && !self.has_lost_sector(before.len()..rest.len());
        let size = u32::from_le_bytes(*size) as usize;
        is_readable && end_of_write(self.start, size) != self.journal.len()
    }
}

fn end_of_write(mut offset: usize, mut size: usize) -> usize {
    loop {
        let header = after_padding(offset);
        let length = size.min(block_end(header) - header - HEADER_SIZE);
        (offset, size) = (header + HEADER_SIZE + length, size - length);
        if size == 0 {
            return offset;
        }
    }
}

fn block_end(offset: usize) -> usize {
    (offset + 1).next_multiple_of(BLOCK_SIZE)
}

/// The end of a block is left empty if no header fits there.
fn after_padding(offset: usize) -> usize {
    if offset + HEADER_SIZE > block_end(offset) { block_end(offset) } else { offset }
}

fn all_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

#[derive(Clone, Copy)]
struct Fragment<'a> {
    offset: usize,
    header: [u8; HEADER_SIZE],
    /// What the file has of the block, after the header.
    rest: &'a [u8],
}

impl<'a> Fragment<'a> {
    /// The next one, unless the journal ends before or within its header.
    fn after(journal: &'a [u8], offset: usize) -> Option<Self> {
        let offset = after_padding(offset);
        let block = journal.get(offset..block_end(offset).min(journal.len()))?;
        block.split_first_chunk().map(|(&header, rest)| Self { offset, header, rest })
    }

    /// RocksDB stores a checksum rotated, and with a constant added.
    fn checksum(&self) -> u32 {
        let [a, b, c, d, ..] = self.header;
        u32::from_le_bytes([a, b, c, d]).wrapping_sub(0xa282_ead8).rotate_left(15)
    }

    fn length(&self) -> usize {
        u16::from_le_bytes([self.header[4], self.header[5]]).into()
    }

    /// From 1 to 4: a write's only, first, middle or last fragment. Our options make no other.
    fn kind(&self) -> u8 {
        self.header[6]
    }

    fn begins_write(&self) -> bool {
        matches!(self.kind(), 1 | 2)
    }

    fn ends_write(&self) -> bool {
        matches!(self.kind(), 1 | 4)
    }

    fn end(&self) -> usize {
        self.offset + HEADER_SIZE + self.length()
    }

    fn is_possible(&self) -> bool {
        (1..=4).contains(&self.kind()) && self.end() <= block_end(self.offset)
    }

    /// The bits in which the stored checksum differs from that of the bytes.
    fn mismatch(&self) -> Option<u32> {
        let payload = self.rest.get(..self.length()).filter(|_| self.is_possible())?;
        Some(crc32c::crc32c_append(crc32c::crc32c(&[self.kind()]), payload) ^ self.checksum())
    }

    fn is_whole(&self) -> bool {
        self.mismatch() == Some(0)
    }

    /// The file ends within it. If a shorter payload matches, it is the length that is wrong.
    fn is_cut_off(&self) -> bool {
        let mut checksum = crc32c::crc32c(&[self.kind()]);
        let completes = |&byte: &u8| {
            checksum = crc32c::crc32c_append(checksum, &[byte]);
            checksum == self.checksum()
        };
        self.is_possible() && self.length() > self.rest.len() && !self.rest.iter().any(completes)
    }

    /// Where in the journal one flipped bit would make it whole.
    fn byte_with_flipped_bit(&self) -> Option<usize> {
        let in_header = (0..HEADER_SIZE * 8).find(|bit| {
            let mut mended = *self;
            mended.header[bit / 8] ^= 1 << (bit % 8);
            mended.is_whole()
        });
        if let Some(bit) = in_header {
            return Some(self.offset + bit / 8);
        }
        // A CRC is linear: what a flipped bit does to it depends only on the distance to the end.
        let shift = |effect: &u32| Some((effect >> 1) ^ ((effect & 1) * CRC32C_POLYNOMIAL));
        let (effects, mismatch) =
            (std::iter::successors(Some(CRC32C_POLYNOMIAL), shift), self.mismatch()?);
        let distance = effects.take(self.length() * 8).position(|effect| effect == mismatch)?;
        Some(self.end() - 1 - distance / 8)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn noise(size: usize) -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(size as u64);
        (0..size).map(|_| random.u8(..)).collect()
    }

    /// A WAL that RocksDB wrote, and the offset at which each write ends.
    fn journal_of(
        values: impl IntoIterator<Item = Vec<u8>>,
        trailer: fn(usize) -> Vec<u8>,
    ) -> (Vec<u8>, Vec<usize>) {
        let folder = tempfile::tempdir().unwrap();
        let db = rocksdb::DB::open_default(&folder).unwrap();
        let mut files = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
        let wal = files.find(|file| file.extension() == Some("log".as_ref())).unwrap();
        let write = |value| {
            let mut batch = rocksdb::WriteBatch::default();
            batch.put("key", value);
            batch.put_log_data(trailer(batch.size_in_bytes()));
            db.write(batch).unwrap();
            fs::metadata(&wal).unwrap().len() as usize
        };
        let ends = values.into_iter().map(write).collect();
        (fs::read(&wal).unwrap(), ends)
    }

    fn journal(sizes: &[usize]) -> (Vec<u8>, Vec<usize>) {
        journal_of(sizes.iter().copied().map(noise), trailer)
    }

    fn zeroed(journal: &[u8], range: Range<usize>) -> Vec<u8> {
        let mut bytes = journal.to_vec();
        bytes[range].fill(0);
        bytes
    }

    #[test]
    fn every_flipped_bit_is_damage_even_beside_a_sector_of_zeros() {
        let (whole, _) = journal_of([noise(10), noise(200), noise(0), vec![0; 1100]], trailer);
        for bit in 0..whole.len() * 8 {
            let mut bytes = whole.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            let found = scan(&bytes);
            assert!(matches!(found, End::Damaged(at) if at <= bit / 8), "bit {bit}: {found:?}");
        }
    }

    #[test]
    fn a_lost_sector_may_have_had_a_single_bit_set() {
        let sparse = |(at, bit): (usize, u8)| {
            let mut value = vec![0; 3000];
            value[at] = bit;
            journal_of([noise(100), value], trailer)
        };
        let (probe, ends) = sparse((1000, 0xff));
        let value_start = probe.iter().skip(1024).position(|byte| *byte == 0xff).unwrap() + 24;
        for (at, bit) in [(1024, 1), (1024, 0x80), (1300, 4), (1535, 1), (1535, 0x80)] {
            let (whole, _) = sparse((at - value_start, bit));
            assert_eq!(whole[at], bit);
            assert_eq!(scan(&zeroed(&whole, 1024..1536)), End::Torn(ends[0]), "{bit} at {at}");
        }
    }

    #[test]
    fn a_journal_may_end_anywhere() {
        let (whole, ends) = journal(&[BLOCK_SIZE - 40, 100, BLOCK_SIZE, 5]);
        assert!((BLOCK_SIZE - HEADER_SIZE + 1..BLOCK_SIZE).contains(&ends[0]), "{ends:?}");
        let near_a_block_end = |end: &usize| (end + 40) % BLOCK_SIZE < 240;
        for end in (0..=whole.len()).filter(near_a_block_end).step_by(3).chain([whole.len()]) {
            assert_eq!(scan(&whole[..end]), End::Plain, "cut at {end}");
        }
    }

    #[test]
    fn a_last_write_may_lose_any_of_its_sectors() {
        let mut random = fastrand::Rng::with_seed(1);
        // The last write's header lies within a sector, across two, and after a block's padding.
        for first in [100, 472, 474, BLOCK_SIZE - 43, BLOCK_SIZE - 40] {
            for last in [600, 5000, 2 * BLOCK_SIZE + 3000] {
                let (whole, ends) = journal(&[first, last]);
                for _ in 0..40 {
                    let (mut bytes, odds) = (whole.clone(), random.u8(1..20));
                    for sector in (0..whole.len()).step_by(SECTOR_SIZE) {
                        let own = sector.max(ends[0])..(sector + SECTOR_SIZE).min(whole.len());
                        if !own.is_empty() && random.u8(..=odds) == 0 {
                            bytes[own].fill(0);
                        }
                    }
                    if random.u8(..4) == 0 {
                        bytes.truncate(random.usize(ends[0]..whole.len()));
                    }
                    match scan(&bytes) {
                        End::Torn(start) => assert_eq!(start, ends[0]),
                        End::Zeros(from) => assert!(from >= ends[0]),
                        End::Plain => assert!(bytes == whole || bytes.len() < whole.len()),
                        End::Damaged(at) => panic!("{first} and {last}: refused at {at}"),
                    }
                }
            }
        }
    }

    #[test]
    fn a_torn_journal_of_the_first_release_opens_as_it_did() {
        for last in [600, 5000, BLOCK_SIZE + 3000] {
            let (whole, ends) = journal_of([noise(481), noise(last)], |_| vec![0xff]);
            assert_eq!(scan(&whole), End::Plain);
            for from in (0..whole.len()).step_by(SECTOR_SIZE).map(|sector| sector.max(ends[0])) {
                let found = scan(&zeroed(&whole, from..whole.len()));
                let keeps_the_first =
                    matches!(found, End::Torn(at) | End::Zeros(at) if at >= ends[0]);
                assert!(keeps_the_first, "{last} from {from}: {found:?}");
            }
        }
    }

    #[test]
    fn a_hole_in_any_earlier_write_is_damage() {
        let (whole, ends) = journal(&[300, 3000, 40, 40, BLOCK_SIZE, 700, 2000, 9000]);
        let last = ends[ends.len() - 2];
        for size in [SECTOR_SIZE, 8 * SECTOR_SIZE] {
            for start in (0..last).step_by(SECTOR_SIZE) {
                let found = scan(&zeroed(&whole, start..start + size));
                assert!(matches!(found, End::Damaged(_)), "{size} at {start}: {found:?}");
            }
        }
    }

    #[test]
    fn each_trace_of_a_later_write_is_enough_alone() {
        let (whole, ends) = journal(&[100, 2000, 2000, 2000]);
        // The broken write's own length leaves room for another.
        assert_eq!(scan(&zeroed(&whole, 1024..whole.len())), End::Damaged(ends[0]));
        // A later write is whole, though the file has lost its trailer.
        let headless = zeroed(&whole, ends[0]..SECTOR_SIZE);
        assert_eq!(scan(&headless[..whole.len() - 1]), End::Damaged(ends[0]));
        // Only the trailer is left.
        let hole = ends[0]..ends[2].next_multiple_of(SECTOR_SIZE) + SECTOR_SIZE;
        assert_eq!(scan(&zeroed(&whole, hole)), End::Damaged(ends[0]));
    }

    #[test]
    fn zeros_that_are_no_whole_sector_are_damage() {
        let (whole, ends) = journal(&[100, 2000]);
        assert_eq!(scan(&zeroed(&whole, 1024..1536)), End::Torn(ends[0]));
        for range in [1025..1536, 1024..1535, ends[0]..ends[0] + HEADER_SIZE] {
            assert_eq!(scan(&zeroed(&whole, range)), End::Damaged(ends[0]));
        }
    }
}
