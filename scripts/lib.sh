# Shared by the scripts in this folder.

cache_home=${XDG_CACHE_HOME:-$HOME/.cache}

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

require_apt() {
  command -v apt-get >/dev/null || { echo "Please install your system's equivalent of: $*" >&2; exit 1; }
}

# Installs Debian packages, and says so first.
install_packages() (
  require_apt "$@"
  echo "Installing with apt-get: $*"
  as_root apt-get update -qq
  # Debian starts the services that it installs, unless this program forbids it.
  policy=/usr/sbin/policy-rc.d
  if [ ! -e $policy ]; then
    trap 'as_root rm -f $policy' EXIT
    printf '#!/bin/sh\nexit 101\n' | as_root install /dev/stdin $policy
  fi
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
)

# unpack_program PROGRAM PACKAGE...: takes one program out of the first of these Debian packages that
# exists, into $unpacked. For servers' packages, whose installation would set up a system service.
unpacked=$cache_home/raft-tools/bin
unpack_program() (
  program=$1
  shift
  [ ! -x "$unpacked/$program" ] || return 0
  require_apt "$program"
  echo "Unpacking Debian's $program into $unpacked"
  mkdir -p "$unpacked"
  download=$(mktemp -d "$unpacked/download.XXXXXX")
  trap 'rm -rf "$download"' EXIT
  cd "$download"
  fetch() {
    for package; do apt-get download -qq "$package" 2>log && return; done
    return 1
  }
  fetch "$@" || { as_root apt-get update -qq && fetch "$@"; } || { cat log >&2; exit 1; }
  dpkg-deb --extract ./*.deb files
  mv "files/usr/bin/$program" "$unpacked/"
)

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

# Prints the folder of a git revision's source, which is unpacked into the user's cache once.
release_folder() {
  local commit folder unpacking
  commit=$(git rev-parse --quiet --verify "$1^{commit}") ||
    { echo "git has no revision $1; a shallow clone needs \`git fetch --unshallow\`" >&2; return 2; }
  folder=$cache_home/raft-releases/$commit
  if [ ! -d "$folder" ]; then
    mkdir -p "${folder%/*}" && unpacking=$(mktemp -d "$folder.XXXXXX") &&
      git archive "$commit" | tar -xC "$unpacking" && mv "$unpacking" "$folder" || return
  fi
  echo "$folder"
}

# release_cargo FOLDER ARGUMENT...: runs cargo on that source, and keeps what it builds beside it.
release_cargo() (
  cd "$1"
  # Its own, since it may need another version of RocksDB.
  scripts/setup
  CARGO_TARGET_DIR=target CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_DEBUG=false cargo "${@:2}"
)
