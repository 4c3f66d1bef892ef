//! The settings, and what they mean to RocksDB.

use std::sync::Arc;
use std::{fmt, thread};

use raft_core::{Error, ErrorKind, Result, fit_to_memory_limit};
use rocksdb::{
    BlockBasedOptions, Cache, DBCompactionStyle, DBCompressionType, DBRecoveryMode, Env, LogLevel,
    LruCacheOptions, Options,
};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const DEFAULT_MEMORY_BUDGET: usize = 224 * MIB;
const MIN_MEMORY_BUDGET: usize = 16 * MIB;
/// For each database: one being filled, one being flushed, and one to ride out a slow flush.
pub(crate) const WRITE_BUFFERS: usize = 3;
/// The state's write buffer is a row of memtables of this size. Keys arrive in any order, and
/// finding their place costs a tenth as much in a memtable that fits the processor's cache.
const STATE_MEMTABLE_SIZE: usize = MIB;
/// Options that the bindings have no setter for. The state is thrown away when it closes, so it
/// needs no flush. And without a delay, releasing a RocksDB snapshot has every new file at the
/// bottom of the tree rewritten, only to clear its sequence numbers.
const NO_SETTER: &str = "avoid_flush_during_shutdown=true;bottommost_file_compaction_delay=86400";

type Tuning = Option<Arc<dyn Fn(&mut Options) + Send + Sync>>;

/// Settings for [`RocksStorage`](crate::RocksStorage) and
/// [`RocksStateMachine`](crate::RocksStateMachine). Give both the same value. Settings may differ
/// between nodes and between starts.
///
/// ```
/// use raft_rocksdb::{RocksOptions, RocksStorage};
///
/// # let folder = tempfile::tempdir()?;
/// let options = RocksOptions::new().memory_budget(1 << 30).compression(true);
/// let storage = RocksStorage::open_with(&folder, &options)?;
/// # Ok::<(), raft_core::BoxError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct RocksOptions {
    memory_budget: usize,
    compression: bool,
    tune_log: Tuning,
    tune_state: Tuning,
}

impl Default for RocksOptions {
    fn default() -> Self {
        let fitted = fit_to_memory_limit(DEFAULT_MEMORY_BUDGET as u64) as usize;
        Self {
            memory_budget: fitted.max(MIN_MEMORY_BUDGET),
            compression: false,
            tune_log: None,
            tune_state: None,
        }
    }
}

impl RocksOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Bytes for the write buffers and the read cache of both databases together. The default is
    /// 224 MiB, or [less in a small container](fit_to_memory_limit), and opening refuses less than
    /// 16 MiB. Most of it caches the state.
    pub fn memory_budget(mut self, bytes: usize) -> Self {
        self.memory_budget = bytes;
        self
    }

    /// Whether to compress the bulk of the state with LZ4, which trades CPU time for disk space
    /// and shorter snapshot transfers. The default is not to. The log is never compressed.
    pub fn compression(mut self, enabled: bool) -> Self {
        self.compression = enabled;
        self
    }

    /// Adjusts RocksDB's options for the log, after the defaults.
    ///
    /// The options that decide where data is kept, how it is synced and recovered, and that none
    /// expires, are set again afterwards. Do not set a comparator or a compaction filter.
    #[cfg(feature = "raw-options")]
    pub fn tune_log(mut self, tune: impl Fn(&mut Options) + Send + Sync + 'static) -> Self {
        self.tune_log = Some(Arc::new(tune));
        self
    }

    /// Like [`tune_log`](Self::tune_log), for the state.
    #[cfg(feature = "raw-options")]
    pub fn tune_state(mut self, tune: impl Fn(&mut Options) + Send + Sync + 'static) -> Self {
        self.tune_state = Some(Arc::new(tune));
        self
    }

    /// Records arrive in key order, so a flushed file overlaps no other. It moves to the last level
    /// without being rewritten, and stays there until a purge deletes it whole.
    pub(crate) fn for_log(&self) -> Result<Options> {
        let (mut options, mut table) = self.base()?;
        options.set_num_levels(2);
        options.set_level_zero_file_num_compaction_trigger(1);
        options.set_target_file_size_base(self.write_buffer_size() as u64);
        // The vote's column family never fills a memtable, and would keep every WAL file alive.
        options.set_max_total_wal_size((WRITE_BUFFERS * self.write_buffer_size()) as u64);
        options.set_max_open_files(share_of_open_files(32).min(128));
        // This sizes the thread pools of the process, so that the log never waits for the state.
        options.set_max_background_jobs(8);
        table.set_block_size(64 * KIB);
        table.disable_cache();
        options.set_block_based_table_factory(&table);

        let mut options = finish(options, &self.tune_log)?;
        // The default mode drops everything after a damaged record, and reports no error.
        options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
        options.set_track_and_verify_wals_in_manifest(true);
        Ok(options)
    }

    pub(crate) fn for_state(&self) -> Result<Options> {
        let (mut options, mut table) = self.base()?;
        // Each compaction of level 0 rewrites the level below, so let many files gather.
        options.set_level_zero_file_num_compaction_trigger(12);
        options.set_max_bytes_for_level_base(256 << 20);
        options.set_target_file_size_base(32 << 20);
        options.set_max_open_files(share_of_open_files(10).min(512));
        // Threads beyond a container's CPU quota get the whole process throttled, heartbeats too.
        let cores = thread::available_parallelism().map_or(1, usize::from);
        options.set_max_background_jobs(if cores == 1 { 2 } else { 4 });
        // The database flushes a row by its bytes, so these counts are only a backstop.
        let row = self.write_buffer_size() / STATE_MEMTABLE_SIZE;
        options.set_write_buffer_size(STATE_MEMTABLE_SIZE);
        options.set_min_write_buffer_number_to_merge((row + row / 2) as i32);
        options.set_max_write_buffer_number(((WRITE_BUFFERS + 1) * row) as i32);
        options.set_allow_concurrent_memtable_write(false);
        options.set_memtable_whole_key_filtering(true);
        options.set_memtable_prefix_bloom_ratio(0.02);
        if self.compression {
            options.set_bottommost_compression_type(DBCompressionType::Lz4);
        }

        let buffers = 2 * WRITE_BUFFERS * self.write_buffer_size();
        let mut cache = LruCacheOptions::default();
        cache.set_capacity(self.memory_budget - buffers);
        cache.set_num_shard_bits(3);
        table.set_block_cache(&Cache::new_lru_cache_opts(&cache));
        table.set_block_size(16 * KIB);
        table.set_bloom_filter(10.0, false);
        // Outside the cache, these would grow with the state.
        table.set_cache_index_and_filter_blocks(true);
        table.set_pin_l0_filter_and_index_blocks_in_cache(true);
        options.set_block_based_table_factory(&table);
        finish(options, &self.tune_state)
    }

    pub(crate) fn write_buffer_size(&self) -> usize {
        (self.memory_budget / 14).min(16 * MIB)
    }

    fn base(&self) -> Result<(Options, BlockBasedOptions)> {
        if self.memory_budget < MIN_MEMORY_BUDGET {
            let budget = self.memory_budget;
            return Err(invalid(format!("the memory budget of {budget} bytes is under 16 MiB")));
        }
        let mut options = Options::default().get_options_from_string(NO_SETTER).map_err(invalid)?;
        options.set_write_buffer_size(self.write_buffer_size());
        options.set_max_write_buffer_number(WRITE_BUFFERS as i32);
        options.set_compression_type(DBCompressionType::None);
        options.set_level_zero_slowdown_writes_trigger(48);
        options.set_level_zero_stop_writes_trigger(64);
        // Write files out steadily, or the log's next sync waits for a whole one.
        options.set_bytes_per_sync(1 << 20);
        options.set_avoid_unnecessary_blocking_io(true);
        options.set_max_file_opening_threads(2);
        options.set_max_manifest_file_size(MIB);
        options.set_manifest_preallocation_size(64 * KIB);
        options.set_log_level(LogLevel::Warn);
        options.set_max_log_file_size(MIB);
        options.set_keep_log_file_num(2);
        options.set_stats_dump_period_sec(0);
        options.set_stats_persist_period_sec(0);

        let mut table = BlockBasedOptions::default();
        // Table files travel between nodes, so a newer RocksDB must not pick a newer format.
        table.set_format_version(6);
        Ok((options, table))
    }
}

/// A network may give three quarters of the process's files to clients. The tables must fit in the
/// rest, beside the peers' links.
#[cfg(unix)]
fn share_of_open_files(divisor: u64) -> i32 {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit.and_then(|limit| (limit / divisor).try_into().ok()).unwrap_or(i32::MAX)
}

#[cfg(not(unix))]
fn share_of_open_files(_: u64) -> i32 {
    i32::MAX
}

/// Applies the user's tuning, then whatever it must not change.
fn finish(mut options: Options, tuning: &Tuning) -> Result<Options> {
    if let Some(tune) = tuning {
        tune(&mut options);
    }
    options.set_env(&Env::new().map_err(invalid)?);
    options.set_wal_dir("");
    options.set_db_paths(&[]);
    options.set_cf_paths(&[]);
    options.create_if_missing(false);
    options.create_missing_column_families(false);
    options.set_paranoid_checks(true);
    options.set_manual_wal_flush(false);
    options.set_recycle_log_file_num(0);
    options.set_wal_compression_type(DBCompressionType::None);
    options.set_allow_mmap_writes(false);
    options.set_unordered_write(false);
    options.set_inplace_update_support(false);
    // The FIFO style deletes old data.
    options.set_compaction_style(DBCompactionStyle::Level);
    Ok(options)
}

fn invalid(cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidConfig, cause.to_string())
}

impl fmt::Debug for RocksOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RocksOptions")
            .field("memory_budget", &self.memory_budget)
            .field("compression", &self.compression)
            .finish_non_exhaustive()
    }
}
