//! The memory limit of the container that the process runs in.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

/// The defaults of a node and all its backends add up to about half of this.
const AMPLE_MEMORY: u64 = 1 << 30;

/// Scales a default size to the process's memory limit, as the node and its backends do.
///
/// It returns `bytes`, unless a Linux control group (a container, or systemd's `MemoryMax`) allows
/// less than 1 GiB: under a limit of 256 MiB it returns a quarter. The limit is read once.
pub fn fit_to_memory_limit(bytes: u64) -> u64 {
    static LIMIT: LazyLock<Option<u64>> = LazyLock::new(|| {
        memory_limit(&fs::read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
    });
    let memory = LIMIT.map_or(AMPLE_MEMORY, |limit| limit.min(AMPLE_MEMORY));
    (u128::from(bytes) * u128::from(memory) / u128::from(AMPLE_MEMORY)) as u64
}

/// The lowest limit of the process's group and of those above it. A container often sees its own
/// group at the mount point, under whatever path, so files that are missing are passed over.
fn memory_limit(groups: &str, mount: &Path) -> Option<u64> {
    let of_line = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, names): (_, &[_]) = match controllers {
            "" => (mount.to_owned(), &["memory.max", "memory.high"]),
            "memory" => (mount.join("memory"), &["memory.limit_in_bytes"]),
            _ => return None,
        };
        let folders = Path::new(group.trim_start_matches('/')).ancestors();
        let files = folders.flat_map(|folder| names.iter().map(move |name| folder.join(name)));
        files
            .filter_map(|file| fs::read_to_string(mount.join(file)).ok()?.trim().parse().ok())
            .min()
    };
    groups.lines().filter_map(of_line).min()
}
