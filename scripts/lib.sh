# Shared by the scripts in this folder.

# Installs Debian packages, and says so first.
install_packages() {
  if ! command -v apt-get >/dev/null; then
    echo "Please install your system's equivalent of: $*" >&2
    exit 1
  fi
  echo "Installing with apt-get: $*"
  local sudo=
  [ "$(id -u)" = 0 ] || sudo=sudo
  $sudo apt-get update -qq
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# Lets builds outside this checkout use the RocksDB that scripts/setup built.
export_rocksdb() {
  ROCKSDB_LIB_DIR=$(sed -n 's/^ROCKSDB_LIB_DIR = "\(.*\)"$/\1/p' .cargo/local.toml)
  export ROCKSDB_LIB_DIR ROCKSDB_STATIC=1
}

# Keeps a script from talking to a node that it did not start.
require_free() {
  if (: <>"/dev/tcp/${1/://}") 2>/dev/null; then
    echo "$1 is in use; give another port" >&2
    exit 1
  fi
}
